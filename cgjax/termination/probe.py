"""Tells from one call at a point nearby whether a gradient is as small as rounding lets it be.

The call is at x + p, where p changes each unknown by a small fraction of its size. It shows how
much of g such a change accounts for, be it by curvature or by noise. That needs no scale for f, and
no comparison with a start that may have been absurdly far off.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.iterate import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Number, Scalar, Vector, blockwise, magnitudes, products, times
from cgjax.geometry.protocol import Geometry
from cgjax.linalg.sampling import uniform
from cgjax.linesearch.edge import JUMP, is_beyond_edge
from cgjax.linesearch.interpolation import End
from cgjax.linesearch.noise import error_range

FLOOR = 1e-4  # an unknown that tends to zero is measured against this much of its start
# An entry of the change in g can be small by chance, so each entry gets slack and a few may fail.
ENTRY_SLACK, ENTRY_EXCEPTIONS = 20.0, 0.02
VALUE_NOISE = 100.0  # g is noise only if it would change f by no more than this many errors of f
# Unknowns that drift to infinity slow the convergence of the others, which need only be this exact.
DRIFT_RESOLUTION = 1e-9
# Over a probe, a parabola rises by half the change in its slope, and a wall beside x by all of it.
WALL = 0.8
# A wall further along the probe shows as a rise that departs from a parabola's by this much.
PARABOLA = 1e-3


class Test(enum.IntEnum):
    """What is asked of g."""

    STRICT = 0  # a relative change of x by the resolution accounts for it
    NOISE = 1  # it is no larger than its own error, as a probe a few roundings away measures that
    LENIENT = 2  # a change of x by a twentieth of √resolution accounts for it
    DRIFT = 3  # as the strict test, but an unknown on which f no longer depends is exempt


class _Terms(NamedTuple):
    radius: Number  # of p, relative to the sizes
    floor: Number
    ratio: Number  # that g may have to its change
    entry_ratio: Number
    flat: Number  # an unknown is exempt if changing it by its size changes f by less than this


class Probe(NamedTuple):
    """Which probe to make."""

    test: Scalar
    seed: Scalar
    x0_max: Scalar
    floor_factor: Scalar  # at most 1
    opposite: Scalar  # Whether it repeats the last probe on the other side of x.


class Finding(NamedTuple):
    """What a probe shows."""

    stationary: Scalar
    curvature: Scalar  # along p, in which the stiffest directions dominate
    value_noise: Scalar  # the change in f that rounding x would cause
    floor_factor: Scalar  # less than the probe's if its floor was too high for it to count
    one_sided: Scalar  # Whether it counts only if the other side of x passes too.
    passing_norm: Scalar  # the greatest norm of g that would have passed
    effect: Scalar  # the most that changing one unknown by its size would change f, by its slope


@dataclasses.dataclass(frozen=True)
class Prober:
    """Makes probes and reads them."""

    problem: Problem
    geometry: Geometry

    def step(self, probe: Probe, iterate: Iterate) -> Vector:
        """p. It first points downhill, and so away from any bound that does not hold x."""
        radius, face = self._terms(probe).radius, self.geometry.face(iterate.x, iterate.g)
        key = probe.seed.astype(jnp.uint32) + jnp.uint32(1)

        def downhill(x: jax.Array, floor: jax.Array, slope: jax.Array) -> jax.Array:
            share = (0.5 + 0.5 * uniform(key, floor)).astype(floor.dtype)
            length = times(radius, (jnp.abs(x) + floor) * share)
            p = jnp.where((slope.real > 0) != probe.opposite, -length, length).astype(slope.dtype)
            # A real step may be normal to the set, as to a circle at 1.
            return p * (1 + 1j) if jnp.iscomplexobj(p) else p

        extent, floors = self.geometry.extent(iterate.x), self._floors(probe)
        return face.restrict(blockwise(downhill, extent, floors, face.gradient(iterate.g)))

    def examine(self, probe: Probe, here: Iterate, near: Iterate, noise: Scalar) -> Finding:
        """Compare the gradient with its change over the probe. `noise` is the error of f."""
        space, terms, floors = self.problem.space, self._terms(probe), self._floors(probe)
        face, extent = self.geometry.face(here.x, here.g), self.geometry.extent(here.x)
        p, g = self.geometry.chord(here.x, near.x), face.gradient(here.g)
        near_g = self.geometry.transport(near.x, here.x, near.g)
        change = face.restrict(vectors.subtract(near_g, here.g))

        def times_sizes(v: Vector) -> Vector:
            return blockwise(lambda x, floor, v: (abs(x) + floor) * abs(v), extent, floors, v)

        effects, flat = times_sizes(g), terms.flat * jnp.abs(here.value)

        def is_outlier(slope: jax.Array, response: jax.Array, effect: jax.Array) -> jax.Array:
            is_flat = effect <= flat.astype(effect.dtype)
            return ~is_flat & (jnp.abs(slope) > times(terms.entry_ratio, jnp.abs(response)))

        def work(zeros: bool) -> Vector:
            """|pᵢ·Δgᵢ| of the unknowns that are below their floors, or of the others."""
            marks = blockwise(lambda x, floor: (jnp.abs(x) < floor) == zeros, extent, floors)
            return blockwise(lambda m, v: jnp.where(m, abs(v), 0), marks, products(p, change))

        sums = [products(p, g), products(p, change), products(p, p), work(True), work(False)]
        sums.append(blockwise(is_outlier, g, change, effects))
        maxima = [magnitudes(g), magnitudes(change), effects, times_sizes(change)]
        slope, bend, p_p, by_zeros, by_others, outliers, *largest = space.reduce(
            sums, maxima, lean=True
        )
        g_max, response, effect, sized_response = largest
        passed = (g_max <= terms.ratio * response) & (response < jnp.inf)
        passed &= outliers <= ENTRY_EXCEPTIONS * space.size
        # The norm hides large unknowns, and the lenient test has too much slack to catch them.
        sized = effect <= jnp.fmax(terms.ratio * sized_response, flat)
        passed &= (probe.test != Test.LENIENT.value) | sized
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
        # A tiny unknown may be a prefactor and no zero. Then its floor swamps all other changes.
        swamped = passed & (by_zeros > by_others) & (by_others > 0)
        lower = jnp.where(swamped, jnp.sqrt(by_others / by_zeros) / 4, 1)
        by_rounding = jnp.abs(bend) * (space.resolution / terms.radius) ** 2
        return Finding(
            passed & ~swamped & ~one_sided,
            bend / p_p,
            by_rounding,
            lower * probe.floor_factor,
            passed & ~swamped & one_sided,
            here.norm * (terms.ratio * response / g_max),
            effect,
        )

    def _terms(self, probe: Probe) -> _Terms:
        space, unit = self.problem.space, self.problem.space.resolution
        strict = _Terms(unit**0.5, FLOOR, unit**0.5, ENTRY_SLACK * unit**0.5, 0)
        noise = _Terms(4 * unit, 0.1, 3, ENTRY_SLACK, unit)
        lenient = _Terms(unit**0.5, 0.1, 0.05, 0.4, unit)
        ratio = max(unit, DRIFT_RESOLUTION) / unit**0.5
        drift = _Terms(unit**0.5, FLOOR, ratio, ENTRY_SLACK * ratio, unit)
        columns = zip(strict, noise, lenient, drift, strict=True)
        return _Terms._make(jax.lax.select_n(probe.test, *map(space.scalar, c)) for c in columns)

    def _floors(self, probe: Probe) -> Vector:
        """The least size of each unknown: a fraction of its start, or of the largest, or of 1."""
        fraction = self._terms(probe).floor * probe.floor_factor
        for_zeros = fraction * jnp.where(probe.x0_max > 0, probe.x0_max, 1)

        def floor(start: jax.Array) -> jax.Array:
            # Scaling first keeps XLA from storing this as a vector outside the loop.
            least = jnp.abs(times(fraction, start))
            least = jnp.where(least > 0, least, for_zeros.astype(least.dtype))
            return jnp.minimum(least, fraction.astype(least.dtype))

        return blockwise(floor, self.problem.x0)


def _is_smooth(start: End, end: End, noise: Scalar) -> Scalar:
    """Whether a probe has met neither the edge of the domain nor a wall.

    The gradient beyond either is that of another function, and says nothing about the iterate.
    """
    rise, bend = end.value - start.value - start.slope, jnp.abs(end.slope - start.slope)
    return ~is_beyond_edge(start, end, noise) & (rise <= WALL * bend + JUMP * noise)
