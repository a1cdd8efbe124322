"""What the stopping tests are told after each pass of the solver's loop."""

from typing import NamedTuple

from cgjax.core.objective import Iterate
from cgjax.core.vectors import Scalar


class StepSummary(NamedTuple):
    """The last step and the next trial, in terms that suit any stepper.

    Attributes:
        alpha: The last step, as a multiple of its direction.
        length: The Euclidean length of the last step.
        curvature: The mean second derivative of f along the last step, sᵀy/sᵀs.
        quadratic: Whether f was a convex parabola along the last step.
        next_length: The length of the step about to be tried.
        no_valley: Whether an exactly minimised model shows that f has no further to fall.
    """

    alpha: Scalar
    length: Scalar
    curvature: Scalar
    quadratic: Scalar
    next_length: Scalar
    no_valley: Scalar | bool = False


class Progress(NamedTuple):
    """Where a pass has left the solve.

    Attributes:
        iterate: The iterate after the pass.
        previous_value: f at the iterate before the pass.
        arrived: Whether the iterate is new, or has just been evaluated again.
        stepped: Whether the pass took a step.
        step: The last step and the next trial.
        noise: The error of f near the iterate.
        trial: The point that the pass evaluated, for whatever purpose.
        probed: Whether that evaluation was a probe for the test of success.
        stuck: Whether the solve has given up because no step helps.
        x0_max: ‖x0‖∞.
        peak_norm: The greatest norm of the gradient at any evaluated iterate.
        nit: The number of steps taken.
        calls: The number of calls of any kind, as `maxfev` counts them.
        passes: The number of passes, counted as evaluations of the gradient.
        idle: The number of passes since the last progress, which is a fall in f or in the
            gradient's norm that is large enough to count (see `minimization/state.py`).
    """

    iterate: Iterate
    previous_value: Scalar
    arrived: Scalar
    stepped: Scalar
    step: StepSummary
    noise: Scalar
    trial: Iterate
    probed: Scalar
    stuck: Scalar
    x0_max: Scalar
    peak_norm: Scalar
    nit: Scalar
    calls: Scalar
    passes: Scalar
    idle: Scalar
