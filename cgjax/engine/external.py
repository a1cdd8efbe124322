"""Steps for a caller who moves x, as optax loops do. To the loop, each such move is a landing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.objective import Evaluation
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.engine import loop
from cgjax.engine import memory as memories
from cgjax.engine.arriving import Steering
from cgjax.engine.state import Phase, Position, Search, State
from cgjax.linesearch.protocol import LastStep


class Kept(NamedTuple):
    """What one step leaves for the next."""

    position: Position
    steering: Vector
    search: Search
    last: LastStep
    phase: Scalar
    nit: Scalar


class Step(NamedTuple):
    """The move to make, and the evaluation where it ends."""

    move: Vector
    alpha: Scalar
    value: Scalar
    g: Vector
    status: Scalar


def initial(problem: Problem) -> Kept:
    """What the first step starts from."""
    state = loop.init(problem)
    return _kept(state, state.position.g)


def take_step(
    problem: Problem, kept: Kept, here: Evaluation, steering: Vector
) -> tuple[Step, Kept]:
    """Search one line from `problem.x0`, which evaluates to `here`."""
    fresh = loop.init(problem)
    line = kept.position.line._replace(x_max=fresh.position.line.x_max)
    state = fresh._replace(
        position=kept.position._replace(line=line),
        search=kept.search,
        last=kept.last,
        phase=kept.phase,
        nit=kept.nit,
    )
    here = manual_axes.vary(here, problem.space.lanes)

    def evaluate(x: Vector) -> Evaluation:
        value, g, aux = problem.objective.evaluate(x)
        return Evaluation(None if value is None else problem.space.scalar(value), g, aux)

    def one_pass(carry: tuple[State, Evaluation]) -> tuple[State, Evaluation]:
        state = carry[0]
        at_start = (state.njev == 0) | Phase.START.of(state)
        seen = jax.lax.cond(at_start, lambda _: here, evaluate, state.trial)
        return loop.advance(problem, state, seen, Steering(steering, kept.steering)), seen

    def going(carry: tuple[State, Evaluation]) -> Scalar:
        state = carry[0]
        return (state.njev == 0) | ~(loop.is_done(state) | Phase.LAND.of(state))

    state, seen = jax.lax.while_loop(going, one_pass, (state, here))
    accepted, alpha = ~loop.is_done(state), state.search.alpha
    there = state.position
    reached = loop.outcome(problem, state)
    value = reached.value if seen.value is None else jnp.where(accepted, seen.value, reached.value)
    # A search that fails may still have found a lower point.
    to_best = choose(
        jnp.isfinite(problem.space.max_norm(there.x)),
        vectors.subtract(there.x, problem.x0),
        vectors.zeros_like(there.x),
    )
    step = Step(
        choose(accepted, vectors.scale(alpha, there.heading.d.primal), to_best),
        jnp.where(accepted, alpha, 0),
        value,
        choose(accepted, seen.g, there.g),
        reached.status,
    )
    # After a failure the next step starts afresh, which also empties the memory.
    memory = there.heading.memory and memories.before_start(there.heading.memory)
    heading = fresh.position.heading._replace(memory=memory)
    blank = fresh._replace(position=fresh.position._replace(heading=heading), nit=state.nit)
    return step, choose(accepted, _kept(state, steering), _kept(blank, steering))


def _kept(state: State, steering: Vector) -> Kept:
    return Kept(state.position, steering, state.search, state.last, state.phase, state.nit)
