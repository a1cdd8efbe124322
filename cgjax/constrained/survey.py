"""The scales of a problem at a point, from one further evaluation at a random point nearby.

The start says little of them, as it is often all ones or zeros. So every round ends with a survey,
and neither the penalties nor the test of success rest on scales that were found somewhere else.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.constrained.lagrangian import Point, Terms
from cgjax.constrained.scales import RowSizes
from cgjax.core import vectors
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise, choose

# The further evaluation is away by this fraction of the units.
MOVE = 0.01
# f counts as convex if its slope along that move grows by this many roundings.
ROUNDINGS = 10.0
# A minimum of f is far from a start if it is this many units away.
FAR = 100.0


class Survey(NamedTuple):
    """The scales at a point.

    Attributes:
        typical: The typical size of each unknown.
        units: The unit of each unknown.
        rows: The sizes of the rows.
        slope: About how much f changes over the units, to first order.
        curvature: How much that slope changes over the units.
        shrinkage: The greatest ratio of a typical size in the previous survey to its unit in this.
        convex: Whether f curves upwards along the random move.
    """

    typical: Vector
    units: Vector
    rows: RowSizes
    slope: Scalar
    curvature: Scalar
    shrinkage: Scalar
    convex: Scalar

    @classmethod
    def guess(cls, problem: Problem, x: Vector, rows: jax.Array) -> "Survey":
        """The scales that are assumed before any evaluation. `rows` is an array of zeros."""
        space, typical = problem.space, scales.guess_typical(problem, x)
        return cls(
            typical=typical,
            units=scales.units(problem, x, typical),
            rows=RowSizes(over_units=rows, own=rows),
            slope=space.scalar(0),
            curvature=space.scalar(0),
            shrinkage=space.scalar(1),
            convex=jnp.bool(False),
        )

    def nearby(self, problem: Problem, x: Vector, seed: Scalar) -> Vector:
        """The point to evaluate for a survey at x."""
        return scales.moved_inwards(problem, x, MOVE, scales.units(problem, x, self.typical), seed)

    def at(
        self, problem: Problem, point: Point, nearby: Vector, seen: Terms, first: Scalar
    ) -> "Survey":
        """The survey at a point, given what was `seen` at the point `nearby`.

        `first` says that the point is a start, whose size may be arbitrary.
        """
        space, x = problem.space, point.x
        g = _finite(point.terms.g)
        change = _finite(vectors.scale(1 / MOVE, vectors.subtract(seen.g, point.terms.g)))
        typical = self._typical_sizes(problem, point, g, change)
        far, stretched = self._to_minimum(problem, point, g, change)
        typical = choose(first & far, stretched, typical)
        before, units = (scales.units(problem, x, least) for least in (self.typical, typical))
        # Over a shorter unit, the slope along an unknown changes less.
        shortened = blockwise(lambda new, old: new * jnp.minimum(new / old, 1), units, before)
        move = vectors.subtract(nearby, x)
        gross = space.dot(vectors.magnitudes(move), vectors.magnitudes(g))
        return Survey(
            typical=typical,
            units=units,
            rows=scales.row_sizes(problem, x, point.terms.c, typical),
            slope=space.length(scales.weighted(units, g)),
            curvature=space.max_norm(scales.weighted(shortened, change)),
            shrinkage=scales.largest_ratio(problem, self.typical, units),
            convex=MOVE * space.dot(move, change) > ROUNDINGS * space.eps * gross,
        )

    def _to_minimum(
        self, problem: Problem, point: Point, g: Vector, change: Vector
    ) -> tuple[Scalar, Vector]:
        """Whether f looks like a sum of squares whose minimum is far away, and sizes to match.

        They are those of Polyak's step, over which the slope would take f to zero.
        """
        space = problem.space
        slope = space.reduce([vectors.magnitudes(scales.weighted(self.units, g))])[0]
        stretch, bend = point.terms.value / slope, space.max_norm(change) / space.max_norm(g)
        straight = (bend * stretch <= 1) | (bend <= space.resolution / MOVE)
        sizes = vectors.scale(stretch, self.units)
        if problem.box is not None:
            widths = vectors.magnitudes(vectors.subtract(problem.box.upper, problem.box.lower))
            sizes = blockwise(
                lambda v, w, u: jnp.fmax(jnp.fmin(v, w), u), sizes, widths, self.units
            )
        return straight & (stretch > FAR) & (stretch < jnp.inf), sizes

    def _typical_sizes(self, problem: Problem, point: Point, g: Vector, change: Vector) -> Vector:
        """The sizes at which each unknown would matter to f as much as any does now, up to ‖x‖∞.

        g is ∇f, and `change` is how much it changes over the old units. Of an unknown that f
        ignores nothing is known, so its size is taken to be 1.
        """
        space, own = problem.space, scales.sizes(problem, point.x)
        units, largest = scales.units(problem, point.x, self.typical), space.max_norm(own)
        g, change = vectors.magnitudes(g), vectors.magnitudes(change)
        slopes = blockwise(lambda a, b, size, unit: a + b * (size / unit), g, change, own, units)
        effect = space.max_norm(scales.weighted(own, slopes))
        greatest = jnp.fmax(effect, jnp.max(abs(point.multipliers) * self.rows.own))

        def size(slope: jax.Array, bend: jax.Array, unit: jax.Array, old: jax.Array) -> jax.Array:
            most, cap = greatest.astype(old.dtype), largest.astype(old.dtype)
            natural = jnp.minimum(most / slope, jnp.sqrt(most / bend) * jnp.sqrt(unit))
            new = jnp.minimum(jnp.where(natural < jnp.inf, natural, 1), cap)
            return jnp.where(new > 0, new, old)

        # At zero, the only length is that over which the slope changes by as much as it is.
        share = space.max_norm(g) / space.max_norm(change)
        at_zero = vectors.scale(jnp.where(share > 0, jnp.minimum(share, 1), 1), self.typical)
        has_scale = (effect > 0) & ~self._tends_to_zero(problem, point)
        return choose(has_scale, blockwise(size, g, change, units, self.typical), at_zero)

    def _tends_to_zero(self, problem: Problem, point: Point) -> Scalar:
        """Whether the unknowns that matter are small, and the active rows meet where they are zero.

        Their sizes then only say how far the solve has come, and may end as the rounding of c.
        """
        constraints = problem.constraints
        assert constraints is not None
        x = scales.zeroed(problem, point.x, scales.ROW_FLOOR, self.typical)
        c, active = constraints(x), point.multipliers != 0
        limits = constraints.nearer_limits(point.terms.c)
        gaps = jnp.where(active, abs(c - limits), constraints.violations(c))
        at_zero = problem.space.max_norm(vectors.products(x, _finite(point.terms.g))) == 0
        return at_zero & active.any() & jnp.all(gaps == 0)


def _finite(v: Vector) -> Vector:
    """v without what says nothing of scale, such as the infinite slope of √x at a bound."""
    return blockwise(lambda block: jnp.where(jnp.isfinite(block), block, 0), v)
