"""The history and the callback, which watch a solve without changing its course."""

import dataclasses

import jax.numpy as jnp

from cgjax.core import lanes
from cgjax.core.problem import Outcome, Problem
from cgjax.core.result import History
from cgjax.core.vectors import Scalar


def empty_history(problem: Problem) -> History | None:
    """A history with no entries, if one is asked for."""
    length = problem.settings.history_length
    if not length:
        return None
    blank = jnp.full(length, jnp.nan, problem.space.dtype)
    return History(blank, blank, blank.at[0].set(0))


def record(
    history: History | None, nit: Scalar, entry: History, arrived: Scalar, stepped: Scalar
) -> History | None:
    """Write entry `nit`. A later arrival without a step corrects the value and the norm."""
    if history is None:
        return None
    columns = zip(history, entry, (arrived, arrived, stepped), strict=True)
    return History(*(old.at[nit].set(jnp.where(go, new, old[nit])) for old, new, go in columns))


def call_back(problem: Problem, outcome: Outcome, stepped: Scalar) -> Scalar | bool:
    """Show a new iterate to the callback, and return whether it asks to stop."""
    callback = problem.callback
    if callback is None:
        return False
    no = jnp.asarray(False)
    return lanes.when(stepped, lambda own: own & callback(_marked(outcome, own)), no)


def only_where(wanted: Scalar, problem: Problem) -> Problem:
    """The problem for a pass that is thrown away, under `vmap`, in the lanes not `wanted`."""
    callback = problem.callback
    if callback is None:
        return problem
    return dataclasses.replace(problem, callback=lambda seen: callback(_marked(seen, wanted)))


def _marked(outcome: Outcome, stepped: Scalar) -> Outcome:
    """A count of 0 tells a callback on the host that this lane has no step to show."""
    return outcome._replace(nit=jnp.where(stepped, outcome.nit, 0))
