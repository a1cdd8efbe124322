"""The reasons to end a solve without success, and the status that best explains a failure."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.objective import Iterate
from cgjax.core.problem import Limits, Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of

# A solve stalls once the passes since its last progress outnumber those before it by this many.
PATIENCE = 300
# Without f the margin is wider, as progress shows only in ‖g‖, which may rise for a long time.
PATIENCE_WITHOUT_VALUE = 4000
# A failed solve is reported as unbounded if ‖x‖∞ exceeds this multiple of max(‖x0‖∞, 1).
RUNAWAY = 1e12


class Progress(NamedTuple):
    """Where a pass has left the solve.

    Attributes:
        iterate: The iterate after the pass.
        previous_value: f at the iterate before the pass.
        stepped: Whether the pass took a step.
        nit: The number of steps taken.
        calls: The number of calls of any kind, as `maxfev` counts them.
        passes: The number of evaluations of the gradient.
        idle: The number of those since the last progress, which is a fall in f or in the gradient's
            norm that is large enough to count (see `minimization/state.py`).
    """

    iterate: Iterate
    previous_value: Scalar
    stepped: Scalar
    nit: Scalar
    calls: Scalar
    passes: Scalar
    idle: Scalar


def reason_to_stop(problem: Problem, progress: Progress) -> Scalar:
    """The status of the first reason to give up that holds, or else `Status.RUNNING`."""
    limits = problem.limits
    return first_of(
        (limits.ftol is not None and changed_little(limits.ftol, progress), Status.SMALL_CHANGE),
        (progress.nit >= limits.maxiter, Status.MAX_ITERATIONS),
        (is_out_of_calls(limits, progress), Status.MAX_EVALUATIONS),
        (has_stalled(problem.has_value, progress), Status.STALLED),
        otherwise=Status.RUNNING,
    )


def changed_little(ftol: Scalar, progress: Progress) -> Scalar:
    """Whether a step has changed f by less than `ftol`.

    The change is relative to |f|, or absolute where |f| ≤ `ftol`, as in Yuan and Hu's test.
    """
    size = jnp.abs(progress.previous_value)
    change = jnp.abs(progress.previous_value - progress.iterate.value)
    return progress.stepped & (change < ftol * jnp.where(size > ftol, size, 1))


def is_out_of_calls(limits: Limits, progress: Progress) -> Scalar | bool:
    """Whether `maxfev` leaves no call for another trial.

    One call is held back to return to the best point, and one more if the iterate is an estimate,
    which must be evaluated before the solve ends.
    """
    committed = progress.calls + progress.iterate.estimated.astype(progress.calls.dtype)
    return limits.maxfev is not None and jnp.logical_not(limits.has_room_for(committed, 2))


def has_stalled(has_value: bool, progress: Progress) -> Scalar:
    """Whether the solve has long made no progress.

    The longer the solve took to reach its last progress, the longer it may go on without any.
    """
    patience = PATIENCE if has_value else PATIENCE_WITHOUT_VALUE
    return progress.idle > patience + progress.passes - progress.idle


def is_stuck(status: Scalar) -> Scalar:
    """Whether the status says that no step helps."""
    return (status == Status.LINE_SEARCH_FAILED.value) | (status == Status.STALLED.value)


def diagnose(
    problem: Problem, status: Scalar, iterate: Iterate, x0_max: Scalar, peak_norm: Scalar
) -> Scalar:
    """The status to report, which may name the cause of a failure better than the loop's does.

    `x0_max` is ‖x0‖∞, and `peak_norm` is the greatest norm of the gradient at any iterate.
    """
    space = problem.space
    x_max = space.max_norm(iterate.x)
    gave_up = is_stuck(status) | (status == Status.MAX_ITERATIONS.value)
    ran_away = x_max > RUNAWAY * jnp.maximum(x0_max, 1)
    ran_away |= iterate.value < -(float(jnp.finfo(space.dtype).max) ** 0.9)
    # A gradient that has fallen this far from its peak is unlikely to be wrong, so the failure is
    # put down to rounding.
    down_to_noise = iterate.norm <= 10 * space.eps**0.5 * peak_norm
    return first_of(
        (~jnp.isfinite(x_max), Status.NON_FINITE),
        (gave_up & ran_away & problem.has_value, Status.UNBOUNDED),
        (is_stuck(status) & down_to_noise, Status.PRECISION_LOSS),
        otherwise=status,
    )
