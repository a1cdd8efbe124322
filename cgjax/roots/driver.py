"""Runs the root finder."""

from typing import Any

import jax

from cgjax.core import observers
from cgjax.core.problem import Outcome, Problem
from cgjax.core.progress import Bar
from cgjax.implicit import derivatives
from cgjax.roots import newton


def solve(problem: Problem) -> Outcome:
    """Solve to the end. Derivatives bypass the loop."""
    frozen = jax.lax.stop_gradient(problem)
    bar = Bar("steps") if problem.settings.progress else None

    def one_pass(state: Any) -> Any:
        own = observers.only_where(~newton.is_done(state), frozen)
        state = newton.advance(own, state, own.objective.evaluate(state.trial))
        if bar is not None:
            bar.show(state.nit, *newton.glance(state))
        return state

    state = jax.lax.while_loop(lambda s: ~newton.is_done(s), one_pass, newton.init(frozen))
    outcome = newton.outcome(frozen, state)
    if bar is not None:
        bar.close(outcome.nit)
    return derivatives.attach(problem, outcome)
