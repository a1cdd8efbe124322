"""The history and the callback, which watch a solve without changing its course."""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp

from cgjax.core.branching import update_if
from cgjax.core.problem import BaseProblem, Outcome, RootOutcome
from cgjax.core.result import History
from cgjax.core.vectors import Scalar

P = TypeVar("P", bound=BaseProblem)


def empty_history(problem: BaseProblem) -> History | None:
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


def call_back(
    problem: BaseProblem, outcome: Outcome | RootOutcome, stepped: Scalar
) -> Scalar | bool:
    """Show a new iterate to the callback, and return whether it asks to stop."""
    callback = problem.callback
    if callback is None:
        return False
    return update_if(stepped, lambda _: callback(_marked(outcome, stepped)), jnp.asarray(False))


def only_where(wanted: Scalar, problem: P) -> P:
    """The problem for a pass that is thrown away, under `vmap`, in the lanes not `wanted`."""
    callback = problem.callback
    if callback is None:
        return problem
    return dataclasses.replace(problem, callback=lambda seen: callback(_marked(seen, wanted)))


def _marked(outcome: Outcome | RootOutcome, stepped: Scalar) -> Outcome | RootOutcome:
    """A count of 0 tells a callback on the host that this lane has no step to show."""
    return outcome._replace(nit=jnp.where(stepped, outcome.nit, 0))
