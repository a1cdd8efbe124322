"""Success without `tol`: the gradient is as small as rounding lets it be.

One call at x + p, where p changes each unknown by a small fraction, shows how much of the gradient
a change of x accounts for. That needs no scale for f, and no comparison with a start that may have
been absurdly far off. There are three such tests; see `_Test`.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import lanes, vectors
from cgjax.core.iterate import Iterate
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, first_of, magnitudes, times
from cgjax.geometry.protocol import Geometry
from cgjax.termination.protocol import Progress, StoppingCriterion, Verdict, status_if

# An unknown that tends to zero is measured against this fraction of its starting size.
FLOOR, FLOOR_IF_IDLE = 1e-4, 0.1
TINY_STEP = 30.0  # times the resolution
NOISE_RADIUS, NOISE_RATIO, LENIENT_RATIO = 4.0, 3.0, 0.05
VALUE_NOISE = 100.0
# An entry of the change in g can be small by chance, so each entry gets slack and a few may fail.
ENTRY_SLACK, ENTRY_EXCEPTIONS = 20.0, 0.02
IDLE, IDLE_SHARE, LONG_IDLE, LONG_IDLE_SHARE = 5, 16, 30, 4
# f must have been level for WAIT·√(condition·resolution) passes: none in float64 below 10⁷.
WAIT, LONGEST_WAIT, WAIT_PER_UNKNOWN = 700.0, 150.0, 1000.0
LEAST_CONDITION = 200.0  # assumed however round the steps were, as they may have missed a valley


class _Test(enum.IntEnum):
    STRICT = 0  # a relative change of x by the resolution accounts for g
    NOISE = 1  # g is no larger than its rounding error, as a probe a few ulps away measures it
    LENIENT = 2  # for want of progress, a change by a twentieth of √resolution will do


class PrecisionState(NamedTuple):
    """The schedule of probes, and what is needed to trust one."""

    test: Scalar  # that the latest probe is for
    probes: Scalar
    earliest: Scalar  # the pass from which another may be made
    least_curvature: Scalar  # along the steps so far
    value_noise: Scalar  # the change in f that rounding x causes, by the latest probe
    level: Scalar  # f when it last fell by more than that
    level_since: Scalar
    x0_max: Scalar


class _Finding(NamedTuple):
    stationary: Scalar
    curvature: Scalar  # along p, in which the stiffest directions dominate
    value_noise: Scalar


@dataclasses.dataclass(frozen=True)
class WorkingPrecision(StoppingCriterion):
    """Probes once steps are tiny or progress has paused, less often with each miss."""

    problem: Problem
    geometry: Geometry

    @property
    def resolution(self) -> float:
        """The relative change of x that counts as rounding."""
        return max(4 * self.problem.space.eps, 1e-12)

    def init(self) -> PrecisionState:
        zero, inf, count = *map(self.problem.space.scalar, (0, jnp.inf)), jnp.int32(0)
        return PrecisionState(count, count, count, inf, zero, inf, count, zero)

    def probe(self, state: PrecisionState, iterate: Iterate) -> Vector:
        radius = self._by_test(
            state, self.resolution**0.5, NOISE_RADIUS * self.resolution, self.resolution**0.5
        )
        face = self.geometry.face(iterate.x, iterate.g)

        def downhill(size: jax.Array, slope: jax.Array) -> jax.Array:  # and so into the set
            length = times(radius, size * _scattered(size, state.probes)).astype(slope.dtype)
            return jnp.where(slope.real > 0, -length, length)

        return face.restrict(
            blockwise(downhill, self._sizes(state, iterate.x), face.gradient(iterate.g))
        )

    def update(self, state: PrecisionState, progress: Progress) -> tuple[PrecisionState, Verdict]:
        space, iterate, probed = self.problem.space, progress.iterate, progress.probed
        zero = space.scalar(0)
        nothing = _Finding(jnp.asarray(False), zero, zero)
        finding = lanes.when(probed, lambda own: self._examine(state, progress, own), nothing)

        bent = progress.stepped & (progress.curvature > 0)
        least = jnp.minimum(jnp.where(bent, progress.curvature, jnp.inf), state.least_curvature)
        value_noise = jnp.where(finding.stationary, finding.value_noise, state.value_noise)
        rounding = min(1e3 * space.eps, 1e-5) * jnp.abs(iterate.value)
        fell = iterate.value + value_noise + rounding < state.level
        level, since = choose(
            fell, (iterate.value, progress.passes), (state.level, state.level_since)
        )
        ripe_at = since + self._wait(finding.curvature / least)
        converged = finding.stationary & (progress.stuck | (progress.passes >= ripe_at))

        probes = state.probes + probed.astype(jnp.int32)
        retry_at = jnp.where(finding.stationary, ripe_at, progress.passes + 2 * probes)
        earliest = jnp.where(probed, retry_at, state.earliest)
        idle = (progress.idle > IDLE + progress.passes // IDLE_SHARE) & self.problem.has_value
        long_idle = progress.idle > LONG_IDLE + (progress.passes - progress.idle) // LONG_IDLE_SHARE
        due = self._is_tiny(progress) | idle | (value_noise > 0)
        due &= progress.arrived & (progress.passes >= earliest)
        # A solve that is stuck gets the lenient test and then that of noise.
        due = jnp.where(progress.stuck, ~probed | (state.test == _Test.LENIENT.value), due)
        fallen = (iterate.norm < 1e-3 * progress.peak_norm) | self.problem.has_value
        test = first_of(
            (~due, state.test),
            (progress.stuck & probed, _Test.NOISE),
            (progress.stuck & fallen, _Test.LENIENT),
            (idle & long_idle & (state.test != _Test.LENIENT.value), _Test.LENIENT),
            (idle & (state.test != _Test.NOISE.value), _Test.NOISE),
            otherwise=_Test.STRICT,
        )
        after = PrecisionState(
            test, probes, earliest, least, value_noise, level, since, progress.x0_max
        )
        return after, Verdict(status_if(converged, Status.CONVERGED), due, due)

    def _by_test(
        self, state: PrecisionState, strict: float, noise: float, lenient: float
    ) -> Scalar:
        return jax.lax.select_n(
            state.test, *map(self.problem.space.scalar, (strict, noise, lenient))
        )

    def _sizes(self, state: PrecisionState, x: Vector) -> Vector:
        """What each unknown is measured against."""
        floor = self._by_test(state, FLOOR, FLOOR_IF_IDLE, FLOOR_IF_IDLE)
        for_zeros = floor * jnp.where(state.x0_max > 0, state.x0_max, 1)

        def size(block: jax.Array, start: jax.Array) -> jax.Array:
            # Scaling by `floor` first keeps XLA from storing this as a vector outside the loop.
            least = jnp.abs(times(floor, start))
            least = jnp.where(least > 0, least, for_zeros.astype(least.dtype))
            return jnp.abs(block) + jnp.minimum(least, floor.astype(least.dtype))

        return blockwise(size, x, self.problem.x0)

    def _is_tiny(self, progress: Progress) -> Scalar:
        """Whether the next step is so short that the test is worth a call."""
        space, x = self.problem.space, progress.iterate.x
        floor = FLOOR * jnp.minimum(progress.x0_max, 1)
        return progress.next_length <= TINY_STEP * self.resolution * (
            jnp.sqrt(space.dot(x, x)) + floor
        )

    def _wait(self, condition: Scalar) -> Scalar | int:
        """How long f must have been level, lest rounding hide a valley along which it falls."""
        problem = self.problem
        # One unknown has no valleys, and a preconditioner is trusted to have levelled them.
        if not problem.has_value or problem.space.size == 1 or problem.objective.precondition:
            return 0
        passes = WAIT * jnp.sqrt(jnp.fmax(condition, LEAST_CONDITION) * self.resolution)
        return jnp.minimum(
            passes, jnp.minimum(LONGEST_WAIT, WAIT_PER_UNKNOWN * problem.space.size)
        ).astype(jnp.int32)

    def _examine(self, state: PrecisionState, progress: Progress, own: Scalar) -> _Finding:
        """Compare the gradient with its change over the probe."""
        space, here, near = self.problem.space, progress.iterate, progress.trial
        face, sizes = self.geometry.face(here.x, here.g), self._sizes(state, here.x)
        p, g = vectors.subtract(near.x, here.x), face.gradient(here.g)
        change = face.restrict(
            vectors.subtract(self.geometry.transport(near.x, here.x, near.g), here.g)
        )
        ratio = self._by_test(state, self.resolution**0.5, NOISE_RATIO, LENIENT_RATIO)
        entry_ratio = self._by_test(state, ENTRY_SLACK * self.resolution**0.5, ENTRY_SLACK, 0.4)
        # An unknown is flat if f would hardly notice a change by its whole size.
        flat_below = self._by_test(state, 0, self.resolution, self.resolution) * jnp.abs(here.value)
        effects = blockwise(lambda size, v: size * jnp.abs(v), sizes, g)

        def is_outlier(slope: jax.Array, response: jax.Array, effect: jax.Array) -> jax.Array:
            flat = effect <= flat_below.astype(effect.dtype)
            return ~flat & (jnp.abs(slope) > times(entry_ratio, jnp.abs(response)))

        outliers, slope, bend, p_p, g_max, response, effect, implied = space.reduce(
            [
                blockwise(is_outlier, g, change, effects),
                *(vectors.products(p, v) for v in (g, change, p)),
            ],
            [
                magnitudes(g),
                magnitudes(change),
                effects,
                blockwise(_implied_slope, here.x, self.problem.x0, p, change),
            ],
            lean=True,
        )
        stationary = own & (g_max <= ratio * response) & (response < jnp.inf)
        stationary &= (outliers <= ENTRY_EXCEPTIONS * space.size) & (implied <= progress.peak_norm)
        # At a kink g jumps as it does in noise, but f shows no error to match.
        error = jnp.abs(near.value - here.value - slope - bend / 2) + space.eps * jnp.abs(
            here.value
        )
        stationary &= (state.test != _Test.NOISE.value) | (effect <= VALUE_NOISE * error)
        radius = self._by_test(
            state, self.resolution**0.5, NOISE_RADIUS * self.resolution, self.resolution**0.5
        )
        return _Finding(stationary, bend / p_p, jnp.abs(bend) * (self.resolution / radius) ** 2)


def _implied_slope(x: jax.Array, x0: jax.Array, p: jax.Array, change: jax.Array) -> jax.Array:
    """For unknowns taken to be zero, a lower bound on the gradient that their start would have had.

    If no gradient seen was that large, the unknown is tiny but matters, like a prefactor of 1e-18,
    and p has moved it too far to show anything.
    """
    vanished = jnp.abs(x * (1 / FLOOR)) < jnp.abs(x0)
    return jnp.where(vanished, jnp.abs(change * p / x0), 0)


def _scattered(like: jax.Array, seed: Scalar) -> jax.Array:
    """Numbers from ½ to 1, by a hash that costs far less than `jax.random`."""
    bits = seed.astype(jnp.uint32) + jnp.uint32(1)
    for axis in range(like.ndim):
        index = jax.lax.broadcasted_iota(jnp.uint32, like.shape, axis)
        bits = bits * jnp.uint32(2654435761) + index
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761)
    return (0.5 + (bits >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-25).astype(like.dtype)
