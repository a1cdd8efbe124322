"""Minimisers of models of φ through two points. Each is NaN or out of range where it has none."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.vectors import Scalar
from cgjax.linesearch.protocol import Line, Trial

# A line counts as quadratic if φ(α) departs from a parabola by less than this share of
# α(φ′(α) − φ′(0)).
QUADRATIC_TOLERANCE = 1e-4
# Every value of f is taken to be uncertain by this many times ε|f|.
ROUNDINGS = 64


class End(NamedTuple):
    """One end of an interval of a line: α, φ(α) and φ′(α)."""

    alpha: Scalar
    value: Scalar
    slope: Scalar


def rounding(line: Line) -> Scalar:
    """The change in f below which differences of values say nothing about shape."""
    return jnp.minimum(1e3 * line.eps, 1e-5) * jnp.abs(line.value)


def least_noise(eps: Scalar | float, value: Scalar) -> Scalar:
    """The noise that a value of f has from rounding alone."""
    return ROUNDINGS * eps * jnp.abs(value)


def secant(a: End, b: End) -> Scalar:
    """The α at which φ′ would vanish if it were linear through both ends."""
    return a.alpha + (b.alpha - a.alpha) * (a.slope / (a.slope - b.slope))


def cubic(a: End, b: End) -> Scalar:
    """The local minimiser of the cubic through both values and slopes, for a left of b."""
    width = b.alpha - a.alpha
    z = 3 * (a.value - b.value) / width + a.slope + b.slope
    # The slopes are normalised so that their squares cannot overflow.
    unit = 1 / (jnp.abs(z) + jnp.abs(a.slope) + jnp.abs(b.slope))
    z, left, right = unit * z, unit * a.slope, unit * b.slope
    w = jnp.sqrt(z**2 - left * right)
    return a.alpha + width * ((w + z - left) / (right - left + 2 * w))


def power_law(a: End, b: End) -> tuple[Scalar, Scalar]:
    """The minimiser of φ(a) + φ′(a)t + c·tᵖ with t = α − a, fitted at b, and the power p.

    Where f is steep, as after a gross overshoot, one such step does the work of many cubic ones.
    """
    width = b.alpha - a.alpha
    turn = b.slope - a.slope
    power = turn * width / (b.value - a.value - a.slope * width)
    return a.alpha + width * (-a.slope / turn) ** (1 / (power - 1)), power


def parabola(line: Line, alpha: Scalar, value: Scalar) -> Scalar:
    """The minimiser of the parabola through φ(0), φ′(0) and φ(α), as a multiple of α."""
    fall = -line.slope * alpha
    return fall / (2 * (value - line.value + fall))


def is_quadratic(line: Line, trial: Trial, noise: Scalar) -> Scalar:
    """Whether φ is a convex parabola up to the trial: then the trapezoid rule is exact for φ′."""
    curvature = trial.alpha * (trial.slope - line.slope)
    error = trial.value - line.value - trial.alpha * (line.slope + trial.slope) / 2
    # After a gross overshoot, the error must also be small beside the fall to the minimiser.
    twice_fall = (trial.alpha * line.slope) * (line.slope / (trial.slope - line.slope))
    allowed = jnp.minimum(QUADRATIC_TOLERANCE * curvature, twice_fall)
    return (curvature > 0) & (jnp.abs(error) < allowed + noise + least_noise(line.eps, curvature))
