"""The history and the callback, which watch a solve. A callback can also ask it to stop.

Under `vmap`, each solve of the batch is called a lane. A callback runs for all lanes whenever one
has a step to show, so the others are marked for the host to skip.
"""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp

from cgjax.core.branching import update_if
from cgjax.core.problem import BaseProblem, Outcome, RootOutcome
from cgjax.core.result import History
from cgjax.core.vectors import Scalar

P = TypeVar("P", bound=BaseProblem)


def empty_history(problem: BaseProblem) -> History | None:
    """A history filled with NaN, but for the step size 0 of the start; None if none is wanted."""
    length = problem.settings.history_length
    if not length:
        return None
    blank = jnp.full(length, jnp.nan, problem.space.dtype)
    return History(blank, blank, blank.at[0].set(0))


def record(
    history: History | None, nit: Scalar, entry: History, arrived: Scalar, stepped: Scalar
) -> History | None:
    """Write entry `nit`: its value and norm if `arrived`, and its step size if `stepped`.

    The flags differ when the iterate is replaced without a step, as when true values replace
    estimates. The entry is then corrected, and keeps its step size.
    """
    if history is None:
        return None
    columns = zip(history, entry, (arrived, arrived, stepped), strict=True)
    return History(*(old.at[nit].set(jnp.where(go, new, old[nit])) for old, new, go in columns))


def call_back(
    problem: BaseProblem, outcome: Outcome | RootOutcome, stepped: Scalar
) -> Scalar | bool:
    """Show a new iterate to the callback, and return whether it asks to stop."""
    callback = problem.callback
    if callback is None:
        return False
    return update_if(stepped, lambda _: callback(_marked(outcome, stepped)), jnp.asarray(False))


def only_where(wanted: Scalar, problem: P) -> P:
    """The problem with a callback that is silent in the lanes that are not `wanted`.

    Under `vmap`, a lane that has finished still goes through each pass of the loop. The result is
    thrown away, and the user must not be shown it.
    """
    callback = problem.callback
    if callback is None:
        return problem
    return dataclasses.replace(problem, callback=lambda seen: callback(_marked(seen, wanted)))


def _marked(outcome: Outcome | RootOutcome, stepped: Scalar) -> Outcome | RootOutcome:
    """The outcome with `nit` set to 0 unless `stepped`. A callback on the host skips such lanes."""
    return outcome._replace(nit=jnp.where(stepped, outcome.nit, 0))
