"""What line searches and initial-step rules are given, and what they return.

They see scalars only: φ(α) = f(x + αd) and its slope φ′(α).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from cgjax.core.vectors import Number, Scalar


class Line(NamedTuple):
    """The start of a line.

    Attributes:
        value: φ(0); NaN if there is only a gradient.
        slope: φ′(0), which is negative.
        d_d: ‖d‖².
        g_g: ‖g‖².
        g_max: The norm of g that `tol` bounds, by default ‖g‖∞.
        x_max: ‖x0‖∞, the size of the solve's start, or that of x once it is 1/ε times as large.
        iteration: Steps taken so far, as a float.
        eps: The machine epsilon of the working precision.
        scaled: Whether d has the length of a Newton step, so that α = 1 is natural.
        interpolates: Whether the solver takes a quadratic line's minimiser without a call.
    """

    value: Scalar
    slope: Scalar
    d_d: Scalar
    g_g: Scalar
    g_max: Scalar
    x_max: Scalar
    iteration: Scalar
    eps: Scalar
    scaled: Scalar
    interpolates: Scalar


class Trial(NamedTuple):
    """A point on the line. If anything there is not finite, `value` and `slope` are +inf.

    Attributes:
        alpha: The step length α.
        value: φ(α).
        slope: φ′(α).
        g_g: The squared norm of the gradient there.
        converged: Whether that gradient meets `tol`.
    """

    alpha: Scalar
    value: Scalar
    slope: Scalar
    g_g: Number = 0.0
    converged: Scalar | bool = False


class Decision(NamedTuple):
    """A search's answer to a trial.

    Attributes:
        accept: Whether to take the trial as the step.
        alpha: The next α to try, if not.
        fail: Whether to give up on the line instead.
    """

    accept: Scalar
    alpha: Scalar
    fail: Scalar | bool = False


class LineSearch(Protocol):
    """A line search, as a state machine that is shown one trial at a time.

    Its state is any pytree of arrays.

    The solver never accepts a non-finite trial, keeps α within `max_step`, and gives up on a line
    after `max_trials`. Optional attributes: `needs_value` (default True), `max_trials` (60) and
    `initial_step`, the rule to use when the method names none.
    """

    def start(self, line: Line, previous: Any) -> Any:
        """The state for a new line; `previous` is the last line's final state, or None."""

    def step(self, state: Any, line: Line, trial: Trial) -> tuple[Any, Decision]:
        """Judge a trial."""


class LastStep(NamedTuple):
    """The step before this line.

    Attributes:
        alpha: Its α; 0 if there is none to go by.
        slope: The slope at its start.
        end_slope: The slope at its end.
        quadratic_steps: Steps in a row, up to it, along which f was quadratic.
    """

    alpha: Scalar
    slope: Scalar
    end_slope: Scalar
    quadratic_steps: Scalar


class ValueOnlyCall(Protocol):
    """Evaluates f without its gradient. An initial-step rule is given one as `probe`."""

    def __call__(self, alpha: Scalar, wanted: Scalar | bool = True) -> Scalar:
        """φ(α); NaN if it is not wanted or cannot be had, and +inf if it is not finite."""


InitialStep: TypeAlias = Callable[[Line, LastStep, ValueOnlyCall], Number]
"""Returns the first α to try on a line. It may make one value-only call, through `probe`."""
