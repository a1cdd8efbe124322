"""Steps for a caller who moves x, as optax loops do. To the loop, each such move is a landing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.objective import Evaluation
from cgjax.core.vectors import PyTree, Scalar, Vector, choose
from cgjax.engine import loop
from cgjax.engine.problem import Problem
from cgjax.engine.state import Phase, State
from cgjax.engine.turning import Heading
from cgjax.linesearch.protocol import LastStep, Line


class Kept(NamedTuple):
    """What one step leaves for the next."""

    x: Vector
    g: Vector
    steering: Vector
    heading: Heading
    line: Line
    search: PyTree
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
    return _kept(state, state.g)


def take_step(
    problem: Problem, kept: Kept, here: Evaluation, steering: Vector
) -> tuple[Step, Kept]:
    """Search one line from `problem.x0`, which evaluates to `here`."""
    fresh = loop.init(problem)
    search = fresh.search._replace(
        line=kept.line._replace(x_max=fresh.search.line.x_max), state=kept.search
    )
    state = fresh._replace(
        x=kept.x,
        g=kept.g,
        heading=kept.heading,
        search=search,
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
        at_start = (state.njev == 0) | (state.phase == Phase.START.value)
        seen = jax.lax.cond(at_start, lambda _: here, evaluate, state.trial)
        return loop.advance(problem, state, seen, loop.Steering(steering, kept.steering)), seen

    def going(carry: tuple[State, Evaluation]) -> Scalar:
        state = carry[0]
        return (state.njev == 0) | ~(loop.is_done(state) | (state.phase == Phase.LAND.value))

    state, seen = jax.lax.while_loop(going, one_pass, (state, here))
    accepted, alpha = ~loop.is_done(state), state.search.alpha
    reached = loop.outcome(problem, state)
    value = reached.value if seen.value is None else jnp.where(accepted, seen.value, reached.value)
    # A search that fails may still have found a lower point.
    to_best = choose(
        jnp.isfinite(problem.space.max_norm(state.x)),
        vectors.subtract(state.x, problem.x0),
        vectors.zeros_like(state.x),
    )
    step = Step(
        choose(accepted, vectors.scale(alpha, state.heading.d.primal), to_best),
        jnp.where(accepted, alpha, 0),
        value,
        choose(accepted, seen.g, state.g),
        reached.status,
    )
    # After a failure the next step starts afresh, which also empties the memory.
    blank = fresh._replace(
        heading=fresh.heading._replace(memory=state.heading.memory), nit=state.nit
    )
    return step, choose(accepted, _kept(state, steering), _kept(blank, steering))


def _kept(state: State, steering: Vector) -> Kept:
    search = state.search
    return Kept(
        state.x,
        state.g,
        steering,
        state.heading,
        search.line,
        search.state,
        state.last,
        state.phase,
        state.nit,
    )
