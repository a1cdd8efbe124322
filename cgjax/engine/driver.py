"""Runs the loop of either engine."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax

from cgjax.core import lanes
from cgjax.core.vectors import Scalar
from cgjax.engine import implicit, loop, newton
from cgjax.engine.problem import Outcome, Problem
from cgjax.engine.progress import Bar


def engine_of(problem: Problem) -> ModuleType:
    """The module with the problem's `init`, `advance`, `is_done`, `glance` and `outcome`."""
    return newton if problem.parts is None else loop


def run(
    problem: Problem,
    state: Any,
    pause: Callable[[Any], Scalar] | None = None,
    bar: Bar | None = None,
) -> Any:
    """Make passes until the solve ends, or until `pause` holds."""
    engine = engine_of(problem)

    def one_pass(state: Any) -> Any:
        after = engine.advance(problem, state, problem.objective.evaluate(state.trial))
        if bar is not None:
            bar.show(after.nit, *engine.glance(after))
        return after

    def going(state: Any) -> Scalar:
        return ~(engine.is_done(state) if pause is None else engine.is_done(state) | pause(state))

    if engine is loop and pause is None:
        return jax.lax.while_loop(lambda state: lanes.any_lane(going(state)), one_pass, state)
    return jax.lax.while_loop(going, one_pass, state)


def solve(problem: Problem) -> Outcome:
    """Solve to the end. Derivatives bypass the loop."""
    engine, frozen = engine_of(problem), jax.lax.stop_gradient(problem)
    bar = Bar("steps") if problem.settings.progress else None
    outcome = engine.outcome(frozen, run(frozen, engine.init(frozen), bar=bar))
    if bar is not None:
        bar.close(outcome.nit)
    return implicit.attach(problem, outcome)
