"""What the stopping tests are told of a pass."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from cgjax.core.iterate import Iterate
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of


class StepSummary(NamedTuple):
    """The last step and the next, whichever way they were found."""

    alpha: Scalar  # The last step, as a multiple of its direction.
    length: Scalar  # Its Euclidean length.
    curvature: Scalar  # The second derivative of f along it.
    quadratic: Scalar  # Whether f was a convex parabola along it.
    next_length: Scalar  # The length of the step about to be tried.


class Progress(NamedTuple):
    """Where a pass has left the solve."""

    iterate: Iterate
    previous_value: Scalar
    arrived: Scalar  # whether the iterate is new, or newly evaluated
    stepped: Scalar  # whether a step led to it
    step: StepSummary
    noise: Scalar  # the error of f near the iterate
    trial: Iterate  # the pass's evaluation
    probed: Scalar  # whether that was a probe
    stuck: Scalar  # whether no step can be found
    x0_max: Scalar  # ‖x0‖∞
    peak_norm: Scalar  # of the gradient, among the iterates
    nit: Scalar
    calls: Scalar  # of any kind, as `maxfev` counts them
    passes: Scalar
    idle: Scalar  # passes since f or the gradient's norm last fell by more than noise


StoppingCriterion: TypeAlias = Callable[[Progress], Scalar]
"""One reason to end a solve without success. It returns that status, or `Status.RUNNING`."""


def status_if(holds: Scalar, status: Status) -> Scalar:
    """`status` if it `holds`, and else `Status.RUNNING`."""
    return first_of((holds, status), otherwise=Status.RUNNING)
