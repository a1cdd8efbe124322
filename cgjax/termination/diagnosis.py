"""The likely cause of a failure, where the loop only knew that it could not go on."""

import jax.numpy as jnp

from cgjax.core.iterate import Iterate
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of

RUNAWAY = 1e12  # the growth of x that marks a failure as unboundedness


def is_stuck(status: Scalar) -> Scalar:
    """Whether the status says that no step helps."""
    return (status == Status.LINE_SEARCH_FAILED.value) | (status == Status.STALLED.value)


def diagnose(
    problem: Problem, status: Scalar, iterate: Iterate, x0_max: Scalar, peak_norm: Scalar
) -> Scalar:
    """The status to report."""
    space = problem.space
    x_max = space.max_norm(iterate.x)
    gave_out = is_stuck(status) | (status == Status.MAX_ITERATIONS.value)
    ran_away = x_max > RUNAWAY * jnp.maximum(x0_max, 1)
    ran_away |= iterate.value < -(float(jnp.finfo(space.dtype).max) ** 0.9)
    # A gradient that has fallen this far from its peak is right, and is down to noise.
    at_noise = iterate.norm <= 10 * space.eps**0.5 * peak_norm
    return first_of(
        (~jnp.isfinite(x_max), Status.NON_FINITE),
        (gave_out & ran_away & problem.has_value, Status.UNBOUNDED),
        (is_stuck(status) & at_noise, Status.PRECISION_LOSS),
        otherwise=status,
    )
