"""What line searches and initial-step rules are given, and what they return.

They see scalars only: φ(α) = f(x + αd) and its slope φ′(α).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from cgjax.core.vectors import Number, Scalar


class Line(NamedTuple):
    """The start of a line. `value` is NaN if there is only a gradient."""

    value: Scalar  # φ(0)
    slope: Scalar  # φ′(0), which is negative
    d_d: Scalar  # ‖d‖²
    g_g: Scalar  # ‖g‖²
    g_max: Scalar  # ‖g‖∞
    x_max: Scalar  # ‖x0‖∞
    iteration: Scalar  # steps taken so far, as a float
    eps: Scalar  # the working precision
    scaled: Scalar  # whether d has the length of a Newton step, so that α = 1 is natural
    interpolates: Scalar  # whether the solver takes a quadratic line's minimiser without a call


class Trial(NamedTuple):
    """A point on the line. If anything there is not finite, `value` and `slope` are +inf."""

    alpha: Scalar
    value: Scalar
    slope: Scalar
    g_g: Number = 0.0  # the squared norm of the gradient there
    converged: Scalar | bool = False  # whether that gradient meets `tol`


class Decision(NamedTuple):
    """Accept the trial, give up, or else try `alpha`."""

    accept: Scalar
    alpha: Scalar
    fail: Scalar | bool = False


class LineSearch(Protocol):
    """A state machine; its state is any pytree of arrays.

    The solver never accepts a non-finite trial, keeps α within `max_step`, and gives up on a line
    after `max_trials`. Optional attributes: `needs_value` (default True), `max_trials` (60) and
    `initial_step`, the rule to use when the method names none.
    """

    def start(self, line: Line, previous: Any) -> Any:
        """The state for a new line; `previous` is the last line's final state, or None."""

    def step(self, state: Any, line: Line, trial: Trial) -> tuple[Any, Decision]:
        """Judge a trial."""


class LastStep(NamedTuple):
    """The step before this line. `alpha` is 0 if there is none to go by."""

    alpha: Scalar
    slope: Scalar  # at its start
    end_slope: Scalar
    quadratic_steps: Scalar  # steps in a row, up to it, along which f was quadratic


class Probe(Protocol):
    """A value-only call of the objective."""

    def __call__(self, alpha: Scalar, wanted: Scalar | bool = True) -> Scalar:
        """φ(α); NaN if it is not wanted or cannot be had, and +inf if it is not finite."""


InitialStep: TypeAlias = Callable[[Line, LastStep, Probe], Number]
"""Returns the first α to try on a line. It may call the probe once."""
