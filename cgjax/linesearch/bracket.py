"""An interval that holds an acceptable step, and the ways to pick the next trial from it."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.vectors import Scalar, choose
from cgjax.linesearch.interpolation import End, cubic, power_law, rounding, secant
from cgjax.linesearch.protocol import Line, Trial

# An extrapolation multiplies α by at most this factor.
MAX_GROWTH = 1000.0
# A trial inside a bracket stays this share of its width away from each end, other than α = 0.
MARGIN = 0.01
# A bracket is bisected unless the last two trials have cut it to this share of its width.
REQUIRED_SHRINKAGE = 0.66


class Bracket(NamedTuple):
    """The interval between a step that is too short and one that is too long.

    Attributes:
        low: The short end, which is the start of the line at first.
        high: The long end. Its α is inf until a trial has been too long.
        earlier_width: The width before the last trial.
        trials: The number of trials that have narrowed it, as a float.
    """

    low: End
    high: End
    earlier_width: Scalar
    trials: Scalar

    @classmethod
    def open(cls, line: Line) -> "Bracket":
        """The bracket of a new line."""
        zero, inf = jnp.zeros_like(line.slope), jnp.full_like(line.slope, jnp.inf)
        return cls(End(zero, line.value, line.slope), End(inf, inf, inf), inf, zero)

    @property
    def width(self) -> Scalar:
        """The length of the interval."""
        return self.high.alpha - self.low.alpha

    def narrow(self, trial: Trial, too_long: Scalar) -> "Bracket":
        """Make the trial one of the ends."""
        end = End(trial.alpha, trial.value, trial.slope)
        low, high = choose(too_long, (self.low, end), (end, self.high))
        return Bracket(low, high, self.width, self.trials + 1)

    def collapsed(self, line: Line) -> Scalar:
        """Whether the ends are within rounding of each other, so that no new trial fits between."""
        return self.width <= 4 * line.eps * self.low.alpha


def bisect_or_double(bracket: Bracket) -> Scalar:
    """The midpoint, or twice the longest step while none has been too long."""
    low, high = bracket.low.alpha, bracket.high.alpha
    return jnp.where(jnp.isfinite(high), (low + high) / 2, 2 * low)


def interpolate(line: Line, before: Bracket, bracket: Bracket, noise: Scalar | float = 0) -> Scalar:
    """The next trial: the minimiser of a model of φ through two points, with safeguards.

    The points are the bracket's ends or, while it has no long end, its short end and that of
    `before`, the bracket one trial earlier. If their values are within `noise` or rounding of each
    other, a fit to the slopes alone is preferred.
    """
    closed = jnp.isfinite(bracket.high.alpha)
    a, b = choose(closed, (bracket.low, bracket.high), (before.low, bracket.low))
    width = b.alpha - a.alpha
    by_slopes, by_cubic = secant(a, b), cubic(a, b)
    by_power, power = power_law(a, b)
    level = jnp.abs(b.value - a.value) <= jnp.maximum(rounding(line), noise)

    # Without a long end, the step must grow, and by more once a few trials have been too short.
    extended = jnp.where(level, by_slopes, jnp.fmax(by_slopes, by_cubic))
    extended = jnp.where(extended > b.alpha, extended, 5 * bracket.trials * b.alpha)
    least = jnp.where(bracket.trials > 2, 2 * b.alpha, 1.1 * b.alpha)
    extended = jnp.clip(extended, least, MAX_GROWTH * b.alpha)

    # With a long end, the power law replaces the cubic where φ rises faster than a parabola.
    inside = jnp.where((power > 2) & (b.slope > 0), by_power, by_cubic)
    inside = jnp.where(level & (b.slope > 0), by_slopes, inside)
    usable = (inside >= a.alpha) & (inside < b.alpha)
    usable &= width <= REQUIRED_SHRINKAGE * before.earlier_width
    inside = jnp.where(usable, inside, a.alpha + width / 2)
    # Each non-finite trial in a row cuts deeper, so that a wild first step costs few calls.
    cut = jnp.where(a.alpha > 0, 0.1, 0.1 / bracket.trials**2)
    inside = jnp.where(jnp.isfinite(b.slope), inside, a.alpha + cut * width)
    # The margin at α = 0 is far smaller, so that one trial can undo a gross overshoot.
    nearest = jnp.where(a.alpha > 0, a.alpha + MARGIN * width, 1e-6 * width)
    inside = jnp.clip(inside, nearest, b.alpha - MARGIN * width)
    return jnp.where(closed, inside, extended)
