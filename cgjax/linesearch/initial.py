"""Rules for the first step to try on a line."""

import dataclasses

import jax.numpy as jnp

from cgjax.core.checks import check_range
from cgjax.core.vectors import Number, Scalar
from cgjax.linesearch.interpolation import parabola, rounding
from cgjax.linesearch.protocol import LastStep, Line, ValueOnlyCall
from cgjax.xla.one_kernel.branches import if_needed


def _unless_first(line: Line, last: LastStep, alpha: Scalar, first: Number) -> Scalar:
    """`alpha`, if it is usable and there is a last step. Else 1 if d is scaled, or else `first`."""
    usable = (last.alpha > 0) & (alpha > 0) & jnp.isfinite(alpha)
    return jnp.where(usable, alpha, jnp.where(line.scaled, 1, first))


def _unit_length(line: Line) -> Scalar:
    return 1 / jnp.sqrt(line.d_d)


def _fraction_of_x(line: Line, fraction: Number, of_value: float) -> Scalar:
    """The α that changes x by `fraction` of ‖x0‖∞.

    If x0 is zero, it is the α at which the slope promises a fall of `of_value` times |f|.
    """
    by_value = of_value * jnp.abs(line.value) / -line.slope
    fallback = jnp.where(by_value > 0, by_value, _unit_length(line))
    # ‖d‖∞ is not known here. The first estimate is exact if d is a multiple of g, and ‖d‖₂ caps it.
    d_max = jnp.minimum(line.g_max * (line.d_d / -line.slope), jnp.sqrt(line.d_d))
    return jnp.where(line.x_max > 0, fraction * line.x_max / d_max, fallback)


def _cautious_step(line: Line, most: float) -> Scalar:
    """The α that changes x by at most the fraction `most` of ‖x0‖∞.

    So that one large unknown does not send the others far away, the change is also held to 1,
    unless so small a change would be lost in the rounding of x.
    """
    fraction = jnp.clip(1 / line.x_max, jnp.minimum(1e3 * line.eps, 0.01), most)
    return _fraction_of_x(line, fraction, 2.0)


def _polyak_step(line: Line) -> Scalar:
    """The minimiser of a parabola that falls by |f|, between cautious steps of 1% and 100% of x."""
    alpha = jnp.minimum(2 * jnp.abs(line.value) / -line.slope, _cautious_step(line, 1.0))
    return jnp.fmax(alpha, _cautious_step(line, 0.01))


@dataclasses.dataclass(frozen=True)
class ConstantStep:
    """The same α on every line."""

    alpha: float = 1.0

    def __post_init__(self) -> None:
        check_range("alpha", self.alpha, 0)

    def __call__(self, line: Line, last: LastStep, probe: ValueOnlyCall) -> float:
        return self.alpha


def previous_step(line: Line, last: LastStep, probe: ValueOnlyCall) -> Scalar:
    """The last accepted α; 1 at first."""
    return _unless_first(line, last, last.alpha, 1.0)


def slope_ratio_step(line: Line, last: LastStep, probe: ValueOnlyCall) -> Scalar:
    """The α that promises the same fall in f as the last step did; 1/‖g₀‖ at first."""
    return _unless_first(line, last, last.alpha * (last.slope / line.slope), _unit_length(line))


def capped_unit_step(line: Line, last: LastStep, probe: ValueOnlyCall) -> Scalar:
    """α = 1, unless that promises a greater fall in f than the last step did."""
    alpha = jnp.minimum(1, last.alpha * (last.slope / line.slope))
    return _unless_first(line, last, alpha, _polyak_step(line))


def secant_step(line: Line, last: LastStep, probe: ValueOnlyCall) -> Scalar:
    """−α·g₋ᵀd/yᵀd, the secant minimiser of the last line; 1/‖g₀‖ at first.

    Huang and Liu (2017) print this without the minus sign, which makes it negative.
    """
    alpha = last.alpha * last.slope / (last.slope - last.end_slope)
    return _unless_first(line, last, alpha, _unit_length(line))


@dataclasses.dataclass(frozen=True)
class ParabolaStep:
    """The minimiser of a parabola fitted by a value-only call at ψ₁α₋ (Hager and Zhang, 2006).

    α₋ is the last step's α or, at first, one that changes x by the fraction ψ₀. If f has risen at
    ψ₁α₋ or the parabola has no minimiser, the result is ψ₂α₋.
    """

    psi0: float = 0.01
    psi1: float = 0.1
    psi2: float = 2.0

    def __post_init__(self) -> None:
        for name in ("psi0", "psi1", "psi2"):
            check_range(name, getattr(self, name), 0)

    def __call__(self, line: Line, last: LastStep, probe: ValueOnlyCall) -> Scalar:
        base = _unless_first(line, last, last.alpha, _fraction_of_x(line, self.psi0, self.psi0))
        near = self.psi1 * base
        value = probe(near, -line.slope * near > rounding(line))
        alpha = near * parabola(line, near, value)
        usable = (value <= line.value) & (alpha > 0) & jnp.isfinite(alpha)
        return jnp.where(usable, alpha, self.psi2 * base)


@dataclasses.dataclass(frozen=True)
class AdaptiveStep:
    """The default: α = 1 along a Newton-like direction, else a guess from the ratio of slopes.

    With `use_probe`, a value-only call and a parabola refine the guess, except where the
    solver is about to interpolate, as any trial serves for that.
    """

    use_probe: bool = True

    def __call__(self, line: Line, last: LastStep, probe: ValueOnlyCall) -> Scalar:
        guess = if_needed(~line.scaled, lambda: self._guess(line, last), jnp.ones_like(line.slope))
        guess = jnp.where(line.scaled, 1, guess)
        # Across a steep valley one line is often quadratic while the next is not, so it takes two
        # in a row to expect another.
        quadratic = (last.quadratic_steps > 1) & line.interpolates & ~line.scaled
        # On such a line the trial aims to overshoot, as interpolating back shrinks the errors in
        # the gradient, where extrapolating would let them grow.
        unrefined = jnp.where(quadratic, 1.5 * guess, guess)
        if not self.use_probe:
            return unrefined
        value = probe(guess, ~quadratic & (-line.slope * guess > 10 * rounding(line)))
        ratio = parabola(line, guess, value)
        # The step grows if the parabola is concave, and shrinks if f was not finite. A NaN value
        # means that no call was made.
        ratio = jnp.where(ratio >= 0, jnp.clip(ratio, 1e-4, 1e3), 5)
        ratio = jnp.where(jnp.isinf(value), 0.1, ratio)
        return jnp.where(jnp.isnan(value), unrefined, ratio * guess)

    def _guess(self, line: Line, last: LastStep) -> Scalar:
        alpha = last.alpha * jnp.clip(last.slope / line.slope, 1e-3, 20)
        first = _cautious_step(line, 0.1) if self.use_probe else _polyak_step(line)
        return _unless_first(line, last, alpha, first)
