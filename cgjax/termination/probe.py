"""Tells from one evaluation near x, a probe, whether g is as small as rounding allows.

The probe is at x + p, where p changes each unknown by a small fraction of its size. The change Δg
that results shows how much of g such a move accounts for, whether by curvature or by noise. That
needs no scale for f, and no comparison with a start that may have been very far off.

The size of an unknown is |xᵢ| plus a floor, so that an unknown at zero is moved too. The resolution
ρ is the relative change of x that counts as rounding.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Number, Scalar, Vector, blockwise, magnitudes, products, times
from cgjax.geometry.protocol import Geometry
from cgjax.linalg.sampling import uniform
from cgjax.linesearch.interpolation import End
from cgjax.linesearch.noise import JUMP, error_range, is_beyond_edge

# In the strict test and that of drift, an unknown's floor is this fraction of min(|x0ᵢ|, 1).
FLOOR = 1e-4
# An entry of Δg can be small by chance, so the bound on each |gᵢ/Δgᵢ| has this factor of slack.
ENTRY_SLACK = 20.0
# This fraction of the entries may exceed even that bound.
ENTRY_EXCEPTIONS = 0.02
# g counts as noise only if its effect on f (see `Finding`) is at most this many errors of f.
VALUE_NOISE = 100.0
# Unknowns that drift to infinity slow the convergence of the others, so the test of drift asks only
# for this relative accuracy.
DRIFT_RESOLUTION = 1e-9
# A probe has met a steep wall if f rises above its tangent by more than this fraction of pᵀΔg. The
# fraction is 0.5 on a parabola, and 1 for a wall right beside x.
WALL = 0.8
# If f departs from a parabola by more than this fraction of pᵀΔg, a wall may lie further along p,
# and the probe is repeated on the other side of x.
PARABOLA = 1e-3


class Test(enum.IntEnum):
    """The ways in which a probe can show that g is small enough."""

    # A relative change of x by ρ accounts for g.
    STRICT = 0
    # g is within a few times its own error, as measured by a probe a few roundings away.
    NOISE = 1
    # A relative change of x by √ρ/20 accounts for g.
    LENIENT = 2
    # A relative change of x by max(ρ, `DRIFT_RESOLUTION`) accounts for g. Unknowns on which f no
    # longer depends are exempt from the bound on single entries.
    DRIFT = 3


class _Rules(NamedTuple):
    """The numbers that define one `Test`.

    Attributes:
        radius: The greatest entry of p, as a fraction of its unknown's size.
        floor: The floor of an unknown, as a fraction of min(|x0ᵢ|, 1).
        ratio: The greatest ‖g‖∞/‖Δg‖∞ that is allowed.
        entry_ratio: The greatest |gᵢ/Δgᵢ| that is allowed in a single entry.
        flat: An unknown is exempt from `entry_ratio` if, to first order, changing it by its own
            size changes f by at most this fraction of |f|.
    """

    radius: Number
    floor: Number
    ratio: Number
    entry_ratio: Number
    flat: Number


class Probe(NamedTuple):
    """Which probe to make.

    Attributes:
        test: The `Test` to apply.
        seed: The seed of the pseudo-random lengths in p.
        x0_max: ‖x0‖∞, which sets the floor of an unknown that started at zero.
        floor_factor: A factor on all floors. It starts at 1 and falls when they prove too high.
        opposite: Whether this repeats the last probe on the other side of x.
    """

    test: Scalar
    seed: Scalar
    x0_max: Scalar
    floor_factor: Scalar
    opposite: Scalar


class Finding(NamedTuple):
    """What a probe shows.

    Attributes:
        stationary: Whether the test is passed, with no need to repeat the probe.
        curvature: The curvature of f along p, in which the stiffest directions dominate.
        value_noise: The change in f that rounding x would cause.
        floor_factor: The factor on the floors from now on. If it is below the probe's own, the
            floors were too high for the probe to count.
        one_sided: Whether the test is passed only if a probe on the other side of x agrees.
        passing_norm: The greatest ‖g‖ that would have met the test's bound on the norm.
        effect: The most that changing one unknown by its own size would change f, to first order.
    """

    stationary: Scalar
    curvature: Scalar
    value_noise: Scalar
    floor_factor: Scalar
    one_sided: Scalar
    passing_norm: Scalar
    effect: Scalar


@dataclasses.dataclass(frozen=True)
class Prober:
    """Chooses where to probe, and judges the evaluation there."""

    problem: Problem
    geometry: Geometry

    def step(self, probe: Probe, iterate: Iterate) -> Vector:
        """The step p to the probe. Each entry points downhill, or uphill if `probe.opposite`."""
        radius, face = self._rules(probe).radius, self.geometry.face(iterate.x, iterate.g)
        key = probe.seed.astype(jnp.uint32) + jnp.uint32(1)

        def downhill(x: jax.Array, floor: jax.Array, slope: jax.Array) -> jax.Array:
            share = (0.5 + 0.5 * uniform(key, floor)).astype(floor.dtype)
            length = times(radius, (jnp.abs(x) + floor) * share)
            p = jnp.where((slope.real > 0) != probe.opposite, -length, length).astype(slope.dtype)
            # A purely real step may be normal to the manifold, as it is to the unit circle at 1.
            return p * (1 + 1j) if jnp.iscomplexobj(p) else p

        extent, floors = self.geometry.extent(iterate.x), self._floors(probe)
        return face.restrict(blockwise(downhill, extent, floors, face.gradient(iterate.g)))

    def examine(self, probe: Probe, here: Iterate, near: Iterate, noise: Scalar) -> Finding:
        """Compare g at the iterate `here` with its change up to the probe `near`.

        `noise` is the error of f.
        """
        space, rules, floors = self.problem.space, self._rules(probe), self._floors(probe)
        face, extent = self.geometry.face(here.x, here.g), self.geometry.extent(here.x)
        p, g = self.geometry.chord(here.x, near.x), face.gradient(here.g)
        near_g = self.geometry.transport(near.x, here.x, near.g)
        change = face.restrict(vectors.subtract(near_g, here.g))

        def times_sizes(v: Vector) -> Vector:
            return blockwise(lambda x, floor, v: (abs(x) + floor) * abs(v), extent, floors, v)

        effects, flat = times_sizes(g), rules.flat * jnp.abs(here.value)

        def is_outlier(slope: jax.Array, delta: jax.Array, effect: jax.Array) -> jax.Array:
            is_flat = effect <= flat.astype(effect.dtype)
            return ~is_flat & (jnp.abs(slope) > times(rules.entry_ratio, jnp.abs(delta)))

        def bends(below: bool) -> Vector:
            """|pᵢ·Δgᵢ| of the unknowns that are `below` their floors, or of the others."""
            marks = blockwise(lambda x, floor: (jnp.abs(x) < floor) == below, extent, floors)
            return blockwise(lambda m, v: jnp.where(m, abs(v), 0), marks, products(p, change))

        sums = [products(p, g), products(p, change), products(p, p), bends(True), bends(False)]
        sums.append(blockwise(is_outlier, g, change, effects))
        maxima = [magnitudes(g), magnitudes(change), effects, times_sizes(change)]
        # `slope` is pᵀg, and `bend` is pᵀΔg, the change in that slope over the probe.
        slope, bend, p_p, by_small, by_others, outliers, *largest = space.reduce(
            sums, maxima, jointly=True
        )
        g_max, change_max, effect, sized_change = largest
        passed = (g_max <= rules.ratio * change_max) & (change_max < jnp.inf)
        passed &= outliers <= ENTRY_EXCEPTIONS * space.size
        # ‖g‖∞ overlooks a large unknown with a small slope, and the lenient bound on entries is too
        # loose to catch it. So that test also compares g and Δg weighted by the sizes.
        sized_passed = effect <= jnp.fmax(rules.ratio * sized_change, flat)
        passed &= (probe.test != Test.LENIENT.value) | sized_passed
        one_sided = jnp.asarray(False)
        if self.problem.has_value:
            start = End(space.scalar(0), here.value, slope)
            end = End(space.scalar(1), near.value, slope + bend)
            passed &= _is_smooth(start, end, noise)
            # A wall and a flat minimum like that of x⁴ look alike from one side.
            departure = jnp.abs(near.value - here.value - slope - bend / 2)
            one_sided = ~probe.opposite & (departure > PARABOLA * abs(bend) + JUMP * noise)
            # At a kink g jumps as it does in noise, but f shows no error to match.
            least, most = error_range(start, end, space.eps)
            error = jnp.fmax(jnp.maximum(least, -most), 0) + space.eps * abs(here.value)
            passed &= (probe.test != Test.NOISE.value) | (effect <= VALUE_NOISE * error)
        else:
            passed &= probe.test != Test.NOISE.value
        # An unknown far below its floor may be a tiny prefactor rather than zero. The probe then
        # moves it so far that it swamps the rest of Δg, and must be repeated with lower floors.
        swamped = passed & (by_small > by_others) & (by_others > 0)
        lower = jnp.where(swamped, jnp.sqrt(by_others / by_small) / 4, 1)
        # The change in f is quadratic in the radius, so this scales it to a move by ρ.
        by_rounding = jnp.abs(bend) * (space.resolution / rules.radius) ** 2
        return Finding(
            passed & ~swamped & ~one_sided,
            bend / p_p,
            by_rounding,
            lower * probe.floor_factor,
            passed & ~swamped & one_sided,
            here.norm * (rules.ratio * change_max / g_max),
            effect,
        )

    def _rules(self, probe: Probe) -> _Rules:
        """The numbers of the probe's test, which is known only at run time."""
        space, rho = self.problem.space, self.problem.space.resolution
        strict = _Rules(rho**0.5, FLOOR, rho**0.5, ENTRY_SLACK * rho**0.5, 0)
        noise = _Rules(4 * rho, 0.1, 3, ENTRY_SLACK, rho)
        lenient = _Rules(rho**0.5, 0.1, 0.05, 0.4, rho)
        ratio = max(rho, DRIFT_RESOLUTION) / rho**0.5
        drift = _Rules(rho**0.5, FLOOR, ratio, ENTRY_SLACK * ratio, rho)
        columns = zip(strict, noise, lenient, drift, strict=True)
        return _Rules._make(jax.lax.select_n(probe.test, *map(space.scalar, c)) for c in columns)

    def _floors(self, probe: Probe) -> Vector:
        """The floor of each unknown, which is a fraction of min(|x0ᵢ|, 1).

        Where x0ᵢ is zero, ‖x0‖∞ takes its place, or 1 if that is zero too.
        """
        fraction = self._rules(probe).floor * probe.floor_factor
        for_zeros = fraction * jnp.where(probe.x0_max > 0, probe.x0_max, 1)

        def floor(start: jax.Array) -> jax.Array:
            # Scaling first keeps XLA from storing this as a vector outside the loop.
            least = jnp.abs(times(fraction, start))
            least = jnp.where(least > 0, least, for_zeros.astype(least.dtype))
            return jnp.minimum(least, fraction.astype(least.dtype))

        return blockwise(floor, self.problem.x0)


def _is_smooth(start: End, end: End, noise: Scalar) -> Scalar:
    """Whether a probe has met neither the edge of the domain nor a steep wall, as of a penalty.

    The gradient beyond either is that of another function, and says nothing about the iterate.
    """
    rise, bend = end.value - start.value - start.slope, jnp.abs(end.slope - start.slope)
    return ~is_beyond_edge(start, end, noise) & (rise <= WALL * bend + JUMP * noise)
