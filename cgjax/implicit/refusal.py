"""Refuses derivatives of single steps, which have no implicit function to give them."""

from typing import Any, TypeVar

import jax

T = TypeVar("T")


def refuse_derivatives(inputs: T) -> T:
    """The inputs of a step, unchanged. Differentiating any of them raises an error."""
    return _identity(inputs)


@jax.custom_jvp
def _identity(inputs: Any) -> Any:
    return inputs


@_identity.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "The steps of cgjax.solver cannot be differentiated. Differentiate cgjax.minimize, which "
        "can start from solver.result(state).x, and apply jax.lax.stop_gradient to the x0, args "
        "and closed-over values that the solver is given."
    )
