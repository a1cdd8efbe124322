"""Runs the loop of either engine."""

from types import ModuleType
from typing import Any

import jax

from cgjax.core import lanes, observers
from cgjax.core.problem import Outcome, Problem
from cgjax.core.progress import Bar
from cgjax.core.vectors import Scalar
from cgjax.engine import loop
from cgjax.engine.state import Phase, State
from cgjax.implicit import derivatives
from cgjax.roots import newton


def _engine_of(problem: Problem) -> ModuleType:
    """The module with the problem's `init`, `advance`, `is_done`, `glance` and `outcome`."""
    return newton if problem.parts is None else loop


def _one_pass(problem: Problem, state: Any) -> Any:
    return _engine_of(problem).advance(problem, state, problem.objective.evaluate(state.trial))


def solve(problem: Problem) -> Outcome:
    """Solve to the end. Derivatives bypass the loop."""
    engine, frozen = _engine_of(problem), jax.lax.stop_gradient(problem)
    bar = Bar("steps") if problem.settings.progress else None

    def going(state: Any) -> Scalar:
        # Only the conjugate gradient pass leaves an ended lane alone by itself.
        return lanes.any_lane(~loop.is_done(state)) if engine is loop else ~engine.is_done(state)

    def watched_pass(state: Any) -> Any:
        state = _one_pass(observers.only_where(~engine.is_done(state), frozen), state)
        if bar is not None:
            bar.show(state.nit, *engine.glance(state))
        return state

    outcome = engine.outcome(frozen, jax.lax.while_loop(going, watched_pass, engine.init(frozen)))
    if bar is not None:
        bar.close(outcome.nit)
    return derivatives.attach(problem, outcome)


def make_passes(problem: Problem, state: State, count: int) -> State:
    """Make `count` passes, or fewer if the solve ends."""
    return jax.lax.while_loop(
        lambda carry: lanes.any_lane(~loop.is_done(carry[0])) & (carry[1] < count),
        lambda carry: (_one_pass(problem, carry[0]), carry[1] + 1),
        (state, 0),
    )[0]


def take_steps(problem: Problem, state: State, count: Scalar) -> State:
    """Go on until `count` more steps are taken and a new line begins, or the solve ends."""
    target = state.nit + count

    def going(state: State) -> Scalar:
        return ~(loop.is_done(state) | (Phase.SEARCH.of(state) & (state.nit >= target)))

    return jax.lax.while_loop(
        going, lambda state: _one_pass(observers.only_where(going(state), problem), state), state
    )
