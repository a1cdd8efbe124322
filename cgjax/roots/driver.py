"""Runs the root finder."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from cgjax.core import observers
from cgjax.core.kernels import with_few_kernels
from cgjax.core.problem import Outcome, Problem
from cgjax.core.progress import Bar
from cgjax.implicit import derivatives
from cgjax.roots import loop
from cgjax.roots.protocol import Trial


def _evaluate(problem: Problem, trial: Trial) -> loop.Response:
    if trial.tangent is None:
        _, f, aux = problem.objective.evaluate(trial.x)
        return loop.Response(f, None, aux)
    products = jax.jvp(
        lambda x: problem.objective.evaluate(x)[1:], (trial.x,), (trial.tangent,), has_aux=True
    )
    return loop.Response(*products)


def solve(problem: Problem) -> Outcome:
    """Solve to the end. Derivatives bypass the loop."""
    frozen = jax.lax.stop_gradient(dataclasses.replace(problem, x0=problem.inside(problem.x0)))
    bar = Bar("steps") if problem.settings.progress else None

    def one_pass(state: loop.State) -> loop.State:
        own = observers.only_where(loop.is_running(state), frozen)
        trial = with_few_kernels(functools.partial(loop.propose, own), state)
        response = _evaluate(own, trial)
        state = with_few_kernels(functools.partial(loop.advance, own), state, trial, response)
        if bar is not None:
            bar.show(state.nit, jnp.full_like(state.best.norm, jnp.nan), state.best.norm)
        return state

    outcome = loop.outcome(frozen, jax.lax.while_loop(loop.is_running, one_pass, loop.init(frozen)))
    if bar is not None:
        bar.close(outcome.nit)
    return derivatives.attach(problem, outcome)
