"""The reasons to end a solve without success, and the status that best explains a failure."""

import dataclasses

import jax.numpy as jnp

from cgjax.core.iterate import Iterate
from cgjax.core.problem import Limits, Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of
from cgjax.termination.protocol import Progress, status_if


@dataclasses.dataclass(frozen=True)
class Budget:
    """`maxiter` and `maxfev`.

    One call is held back to return to the best point, and one more to evaluate an estimate.
    """

    limits: Limits

    def __call__(self, progress: Progress) -> Scalar:
        spoken_for = progress.calls + progress.iterate.estimated.astype(progress.calls.dtype)
        return first_of(
            (progress.nit >= self.limits.maxiter, Status.MAX_ITERATIONS),
            (self.limits.leaves(spoken_for, 2), Status.RUNNING),
            otherwise=Status.MAX_EVALUATIONS,
        )


@dataclasses.dataclass(frozen=True)
class SmallChange:
    """A step changed f by less than `ftol`: relatively, unless |f| is smaller (Yuan and Hu)."""

    ftol: Scalar

    def __call__(self, progress: Progress) -> Scalar:
        size = jnp.abs(progress.previous_value)
        change = jnp.abs(progress.previous_value - progress.iterate.value)
        small = change < self.ftol * jnp.where(size > self.ftol, size, 1)
        return status_if(progress.stepped & small, Status.SMALL_CHANGE)


# Without f the only sign of progress is the gradient's norm, which may well rise for long.
PATIENCE, PATIENCE_WITHOUT_VALUE = 300, 4000


@dataclasses.dataclass(frozen=True)
class Stall:
    """No progress for `PATIENCE` passes more than all progress so far has taken."""

    has_value: bool

    def __call__(self, progress: Progress) -> Scalar:
        patience = PATIENCE if self.has_value else PATIENCE_WITHOUT_VALUE
        stalled = progress.idle > patience + progress.passes - progress.idle
        return status_if(stalled, Status.STALLED)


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
