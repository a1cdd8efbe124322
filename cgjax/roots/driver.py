"""Runs the root finder."""

import jax
import jax.numpy as jnp

from cgjax.core import observers
from cgjax.core.problem import Outcome, Problem
from cgjax.core.progress import Bar
from cgjax.implicit import derivatives
from cgjax.roots import loop


def solve(problem: Problem) -> Outcome:
    """Solve to the end. Derivatives bypass the loop."""
    frozen = jax.lax.stop_gradient(problem)
    bar = Bar("steps") if problem.settings.progress else None

    def one_pass(state: loop.State) -> loop.State:
        state = loop.advance(observers.only_where(loop.is_running(state), frozen), state)
        if bar is not None:
            bar.show(state.nit, jnp.full_like(state.best.norm, jnp.nan), state.best.norm)
        return state

    outcome = loop.outcome(frozen, jax.lax.while_loop(loop.is_running, one_pass, loop.init(frozen)))
    if bar is not None:
        bar.close(outcome.nit)
    return derivatives.attach(problem, outcome)
