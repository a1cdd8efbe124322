"""Steps for a caller who moves x itself, as an optax loop does.

Each update runs the loop until a trial is accepted, and returns the move to it. The caller may
alter that move, so the next update takes the point that it is given as the end of the step.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.objective import Evaluation, Iterate
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.descent.protocol import Descent, Direction, Step
from cgjax.minimization import loop
from cgjax.minimization.algorithm import AlongLines
from cgjax.minimization.line_stepper import LineState
from cgjax.minimization.parts import Parts
from cgjax.minimization.state import LoopState, Phase
from cgjax.xla.kernels import with_few_kernels


class Kept(NamedTuple):
    """What one update leaves for the next.

    Attributes:
        iterate: The iterate from which the last line was searched.
        stepper: The line stepper's state.
        phase: `Phase.STEP_END` after an accepted trial, and otherwise `Phase.RESTART`.
        nit: The number of steps completed.
        updates: The gradient at `iterate`, after the optax transformations that precede this one.
    """

    iterate: Iterate
    stepper: LineState
    phase: Scalar
    nit: Scalar
    updates: Vector


class Update(NamedTuple):
    """The move to make, and the evaluation where it ends.

    Attributes:
        move: The accepted step or, if there is none, the move to the best point found.
        alpha: The accepted step as a multiple of its direction, or zero if there is none.
        value: f at the end of the move.
        g: The gradient there.
        status: The `Status` of the loop when the update ended.
    """

    move: Vector
    alpha: Scalar
    value: Scalar
    g: Vector
    status: Scalar


@dataclasses.dataclass(frozen=True)
class _TransformedDescent:
    """Forms directions from transformed gradients, while slopes remain those of f."""

    descent: Descent
    updates: Vector
    previous_updates: Vector

    def update(self, space: Space, state: Any, step: Step) -> tuple[Any, Direction]:
        transformed = step._replace(g=self.updates, gprev=self.previous_updates)
        state, direction = self.descent.update(space, state, transformed)
        return state, direction._replace(slope=space.dot(step.g, direction.d))


def initial(parts: Parts) -> Kept:
    """The state before the first update."""
    state = loop.init(parts)
    return _kept(state, state.iterate.g)


def take_step(parts: Parts, kept: Kept, here: Evaluation, updates: Vector) -> tuple[Update, Kept]:
    """Search for one step from the problem's x0, which is where the caller now stands.

    `here` is the evaluation there. `updates` is its gradient after any earlier transformations, and
    is what the direction is formed from.
    """
    problem, fresh = parts.problem, loop.init(parts)
    assert isinstance(parts.algorithm, AlongLines)
    descent: Any = _TransformedDescent(parts.algorithm.descent, updates, kept.updates)
    parts = Parts.of(problem, dataclasses.replace(parts.algorithm, descent=descent))
    search = kept.stepper.search
    search = search._replace(line=search.line._replace(x_max=fresh.records.x0_max))
    state = fresh._replace(
        iterate=kept.iterate,
        stepper=kept.stepper._replace(search=search),
        phase=kept.phase,
        nit=kept.nit,
    )
    here = manual_axes.vary(here, problem.space.separate_axes)

    def evaluate(x: Vector) -> Evaluation:
        value, g, aux = problem.objective.evaluate(x)
        return Evaluation(None if value is None else problem.space.scalar(value), g, aux)

    def one_pass(carry: tuple[LoopState, Evaluation]) -> tuple[LoopState, Evaluation]:
        state = carry[0]
        # The first pass and any restart are at x0, which the caller has already evaluated.
        at_start = (state.njev == 0) | Phase.RESTART.of(state)
        seen = jax.lax.cond(at_start, lambda _: here, evaluate, state.point)
        return with_few_kernels(functools.partial(loop.advance, parts), state, seen), seen

    def searching(carry: tuple[LoopState, Evaluation]) -> Scalar:
        state = carry[0]
        return (state.njev == 0) | ~(Phase.DONE.of(state) | Phase.STEP_END.of(state))

    state, seen = jax.lax.while_loop(searching, one_pass, (state, here))
    accepted, search, reached = (
        Phase.STEP_END.of(state),
        state.stepper.search,
        loop.outcome(parts, state),
    )
    value = reached.value if seen.value is None else jnp.where(accepted, seen.value, reached.value)
    # A search that fails may still have found a lower point.
    to_best = choose(
        jnp.isfinite(problem.space.max_norm(reached.x)),
        vectors.subtract(reached.x, problem.x0),
        vectors.zeros_like(reached.x),
    )
    update = Update(
        choose(accepted, vectors.scale(search.alpha, search.d), to_best),
        jnp.where(accepted, search.alpha, 0),
        value,
        choose(accepted, seen.g, reached.g),
        reached.status,
    )
    # After a failure the next update restarts, and so clears the descent's state itself. Keeping
    # that state here saves a select over all its arrays.
    restarting = fresh._replace(
        stepper=fresh.stepper._replace(descent=state.stepper.descent), nit=state.nit
    )
    return update, _kept(choose(accepted, state, restarting), updates)


def _kept(state: LoopState, updates: Vector) -> Kept:
    return Kept(state.iterate, state.stepper, state.phase, state.nit, updates)
