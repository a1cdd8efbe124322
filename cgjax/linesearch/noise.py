"""Changes in f that its slopes do not explain: noise, and jumps at the edge of its domain.

Where terms of f cancel, its error is far larger than the rounding of |f|. Slopes stay accurate for
longer, so the error shows as a change in f that they do not account for. A penalty or a wrong
gradient causes such a change too, but one that only grows along the line. Noise alone goes up and
down, and seeing that takes two trials besides the start. Noise seen in that way is called proven.
The error of a single trial counts as noise only if it is close to the rounding of f, or to noise
that is already proven.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.vectors import Scalar, choose
from cgjax.linesearch.interpolation import End, least_noise
from cgjax.linesearch.protocol import Line
from cgjax.xla.one_kernel.branches import if_needed

# The noise is taken as this many times the error seen. One sample may be small by chance, and the
# iterate tends to be a point where the noise happened to lower f.
SAFETY = 10.0
# A trial measures the noise only if its step is at most this fraction of ‖x‖.
NEARBY = 1e-2
# φ counts as straight up to a trial whose slope differs from φ′(0) by at most this fraction.
STRAIGHT = 0.1
# The error of a single trial counts as noise if it is below this many times ε|f|.
PLAUSIBLE_ROUNDINGS = 1000
# It also counts if it is below this share of |f|, which is the larger limit in float64.
PLAUSIBLE_SHARE = 1e-11
# A measurement is dropped once f has changed by this many times the noise that it found.
LIFETIME = 100.0
# Between two points, a convex function rises by at most the steeper slope times the distance. A
# rise this many times greater counts as a jump. A hill that steep is best not crossed either.
JUMP = 10.0


class Noise(NamedTuple):
    """The latest measurement, and what the next one needs.

    Attributes:
        floor: The error in f that rounding x and f causes at the start of the line.
        measured: The greatest noise that trials have shown, or zero if there is none to go by.
        proven: The same, counting only errors that went up and down or left f exactly unchanged.
        level: The value of f at which `measured` was found.
        sample: The last nearby trial of this line. Its α is zero if there is none.
    """

    floor: Scalar
    measured: Scalar
    proven: Scalar
    level: Scalar
    sample: End

    @classmethod
    def unknown(cls, zero: Scalar) -> "Noise":
        """The record before any measurement."""
        return cls(zero, zero, zero, zero, End(zero, zero, zero))

    @property
    def allowance(self) -> Scalar:
        """The change in f that may be noise."""
        return jnp.maximum(self.measured, self.floor)

    def carried_to(self, line: Line, sensitivity: Scalar) -> "Noise":
        """The record for a new line, which keeps the measurement unless f has changed too much.

        `sensitivity` is Σ|gᵢxᵢ| at the start of the line, so rounding x changes f by ε times that.
        """
        floor = least_noise(line.eps, line.value) + line.eps * sensitivity
        holds = jnp.abs(self.level - line.value) <= LIFETIME * self.measured
        no_sample = self.sample._replace(alpha=jnp.zeros_like(self.measured))
        measured, proven = (jnp.where(holds, noise, 0) for noise in (self.measured, self.proven))
        return Noise(floor, measured, proven, self.level, no_sample)

    def measure(self, line: Line, trial: End, size: Scalar, estimated: Scalar) -> "Noise":
        """The record after a trial. `size` is ‖x‖; `estimated` says that φ(0) is an estimate."""
        nearby = (trial.alpha * jnp.sqrt(line.d_d) <= NEARBY * size) & (trial.slope < jnp.inf)
        return if_needed(nearby, lambda: self._measured(line, trial, nearby, estimated), self)

    def _measured(self, line: Line, trial: End, nearby: Scalar, estimated: Scalar) -> "Noise":
        least, most = error_range(line, trial, line.eps)
        plausible = jnp.maximum(PLAUSIBLE_ROUNDINGS * line.eps, PLAUSIBLE_SHARE) * abs(line.value)
        plausible, error = jnp.maximum(plausible, SAFETY * self.proven), jnp.maximum(least, -most)
        single = jnp.where(error < plausible, jnp.minimum(SAFETY * error, plausible), 0)

        # With the previous nearby trial, this one can prove that the error goes up and down.
        def bump_with_sample() -> Scalar:
            pair = self.sample, trial
            middle, end = choose(self.sample.alpha < trial.alpha, pair, pair[::-1])
            counts = (middle.alpha > 0) & _is_straight(line, middle)
            return jnp.where(counts, _bump(line, middle, end), 0)

        bump = if_needed(self.sample.alpha > 0, bump_with_sample, jnp.zeros_like(single))
        # Coarse rounding may instead leave f exactly as it was, where the slopes promise a fall.
        unmoved = (trial.value == line.value) & _is_straight(line, trial)
        proven = SAFETY * jnp.fmax(bump, jnp.where(unmoved, -line.slope * trial.alpha, 0))
        # The error of an estimated φ(0) is that of a model, and says nothing about the noise in f.
        informative = nearby & ~estimated
        proven = jnp.fmax(self.proven, jnp.where(informative, proven, 0))

        found = jnp.fmax(single, proven)
        raised = informative & (found > self.measured)
        measured, level = choose(raised, (found, line.value), (self.measured, self.level))
        return Noise(self.floor, measured, proven, level, choose(nearby, trial, self.sample))


def _is_straight(line: Line, trial: End) -> Scalar:
    return jnp.abs(trial.slope - line.slope) <= -STRAIGHT * line.slope


def _bump(line: Line, middle: End, end: End) -> Scalar:
    """How far the error at `middle` lies outside the range from none to the error at `end`."""
    least, most = error_range(line, middle, line.eps)
    least_at_end, most_at_end = error_range(line, end, line.eps)
    return jnp.maximum(least - jnp.maximum(most_at_end, 0), jnp.minimum(least_at_end, 0) - most)


def error_range(start: Line | End, end: End, eps: Scalar | float) -> tuple[Scalar, Scalar]:
    """Lower and upper bounds on the part of the change in f that the slopes do not explain.

    They assume that `start` is at α = 0, and that φ′ stays between its values at the two ends.
    """
    error = end.value - start.value - end.alpha * (start.slope + end.slope) / 2
    # Beyond a penalty, the rounding of the far value can be well above the noise at the start.
    uncertainty = end.alpha * jnp.abs(end.slope - start.slope) / 2 + least_noise(eps, error)
    return error - uncertainty, error + uncertainty


def is_beyond_edge(inside: End, point: End, noise: Scalar) -> Scalar:
    """Whether the domain ends between two points of a line, of which the first lies in it.

    Users mark the edge with NaN, with inf, or with a large penalty, which shows as a jump.
    """
    steepest = jnp.maximum(jnp.abs(inside.slope), jnp.abs(point.slope))
    explained = steepest * jnp.abs(point.alpha - inside.alpha) + noise
    return ~jnp.isfinite(point.value + point.slope) | (
        point.value - inside.value > JUMP * explained
    )
