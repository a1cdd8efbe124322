"""An interval that holds an acceptable step, and the ways to pick the next trial from it."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.vectors import Scalar, choose
from cgjax.linesearch.interpolation import End, cubic, power_law, rounding, secant
from cgjax.linesearch.protocol import Line, Trial

MAX_GROWTH = 1000.0
MARGIN = 0.01  # of the width, kept clear of either end
REQUIRED_SHRINKAGE = 0.66  # of the width, in two trials; bisection follows otherwise


class Bracket(NamedTuple):
    """`low` is too short a step and `high` too long; `high.alpha` is inf until one is found."""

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
        """Whether no further step lies between the ends."""
        return self.width <= 4 * line.eps * self.low.alpha


def bisect_or_double(bracket: Bracket) -> Scalar:
    """The midpoint, or twice the longest step while none has been too long."""
    low, high = bracket.low.alpha, bracket.high.alpha
    return jnp.where(jnp.isfinite(high), (low + high) / 2, 2 * low)


def interpolate(line: Line, before: Bracket, bracket: Bracket, noise: Scalar | float = 0) -> Scalar:
    """A safeguarded minimiser of a model of φ.

    `before` is the bracket one trial earlier. Values within `noise` of each other are not fitted.
    """
    closed = jnp.isfinite(bracket.high.alpha)
    a, b = choose(closed, (bracket.low, bracket.high), (before.low, bracket.low))
    width = b.alpha - a.alpha
    by_slopes, by_cubic = secant(a, b), cubic(a, b)
    by_power, power = power_law(a, b)
    flat = jnp.abs(b.value - a.value) <= jnp.maximum(rounding(line), noise)

    outside = jnp.where(flat, by_slopes, jnp.fmax(by_slopes, by_cubic))
    outside = jnp.where(outside > b.alpha, outside, 5 * bracket.trials * b.alpha)
    least = jnp.where(bracket.trials > 2, 2 * b.alpha, 1.1 * b.alpha)
    outside = jnp.clip(outside, least, MAX_GROWTH * b.alpha)

    inside = jnp.where((power > 2) & (b.slope > 0), by_power, by_cubic)
    inside = jnp.where(flat & (b.slope > 0), by_slopes, inside)
    usable = (inside >= a.alpha) & (inside < b.alpha)
    usable &= width <= REQUIRED_SHRINKAGE * before.earlier_width
    inside = jnp.where(usable, inside, a.alpha + width / 2)
    # Each non-finite trial in a row cuts deeper, so that a wild first step costs few calls.
    cut = jnp.where(a.alpha > 0, 0.1, 0.1 / bracket.trials**2)
    inside = jnp.where(jnp.isfinite(b.slope), inside, a.alpha + cut * width)
    nearest = jnp.where(a.alpha > 0, a.alpha + MARGIN * width, 1e-6 * width)
    inside = jnp.clip(inside, nearest, b.alpha - MARGIN * width)
    return jnp.where(closed, inside, outside)
