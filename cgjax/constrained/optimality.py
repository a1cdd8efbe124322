"""The gate for success under constraints, and the choice of the best point when a solve fails.

A solution is feasible, stationary and complementary. The updated multipliers are zero for all rows
that are not active, so the first and the last hold if each active row is close to its limit.

With `tol`, that distance and the gradient of the Lagrangian must be at most `tol`. Without it, the
distance must be what rounding x could cause, and a probe must show that x minimises the augmented
Lagrangian to working precision (`termination/probe.py`). A huge penalty would make that easy, and
would turn the rounding of c into multipliers. So the gradient must also be small on the scale of f
alone, and the multipliers must have settled. All scales are those of a survey at the point itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.constrained.lagrangian import Point
from cgjax.constrained.survey import Survey
from cgjax.core import vectors
from cgjax.core.constraints import Constraints, Dual
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.geometry import geometry_of

# Without `tol`, a solve aims for gaps that a change of x by this many resolutions accounts for.
STRICT = 10.0
# If the gaps stop shrinking before that, this many resolutions will do, up to the next limit.
LENIENT = 1000.0
# That limit is this multiple of the square root of the resolution, as in the lenient probe.
LOOSEST = 0.05
# A gap may be due to rounding if a relative change of x by this multiple of the square root of the
# resolution accounts for it.
NEGLIGIBLE = 0.2
# The multipliers have settled if neither further updates nor the rounding of c would change them
# by more than this fraction of the largest.
SETTLED = 0.02
# If the gaps shrink slowly, the updates to come count as at most this many times the last.
LONGEST_SERIES = 30.0
# A probe does not count if it took an unknown to be larger than its unit by this factor.
OVERSIZED = 10.0
# While units shrink by more than this factor, a survey may overstate the curvature of f.
STEADY = 2.0
# Multipliers count as zero if a relative change of x by this, or a resolution, accounts for them.
VANISHING = 1e-9


class Accuracy(NamedTuple):
    """What is known of the error of the multipliers.

    Attributes:
        settled: Whether it is small, or the multipliers are zero to working precision.
        noisy: Whether the penalty magnifies the rounding of c too much for it to be small.
    """

    settled: Scalar
    noisy: Scalar


class Optimality(NamedTuple):
    """Judges the points of a problem, by the scales of a survey."""

    problem: Problem
    constraints: Constraints
    survey: Survey

    def allowed_gaps(self, lenient: Scalar | bool) -> jax.Array:
        """How far each active row may be from its limit at a solution."""
        sizes, tol = self.survey.rows.own, self.problem.limits.tol
        return self._fraction(lenient) * sizes if tol is None else jnp.full_like(sizes, tol)

    def negligible_gaps(self) -> jax.Array:
        """The gaps that are within `tol`, or that may be due to rounding.

        They count as feasible in a solve that fails, and may be too wide for success.
        """
        gaps = NEGLIGIBLE * self.problem.space.resolution**0.5 * self.survey.rows.own
        tol = self.problem.limits.tol
        return gaps if tol is None else jnp.maximum(gaps, tol)

    def is_stationary(self, iterate: Iterate, probe_passed: Scalar, doubted: Scalar) -> Scalar:
        """Whether the Lagrangian is stationary at the iterate of a subproblem.

        Without `tol`, the search for a lower point must also have left it not `doubted`.
        """
        problem, survey, tol = self.problem, self.survey, self.problem.limits.tol
        if tol is not None:
            return iterate.norm <= tol
        geometry, (x, g, *_) = geometry_of(problem), iterate
        of_f = geometry.read(x, iterate.aux.evaluation()).g
        free = geometry.face(x, g).gradient
        most = problem.space.resolution**0.5 * (self._effect(free(of_f)) + survey.curvature)
        # If f is stationary by itself, the multipliers are only the rounding error of c.
        without_multipliers = geometry.face(x, of_f).gradient(of_f)
        small = jnp.minimum(self._effect(free(g)), self._effect(without_multipliers)) <= most
        fitting = survey.shrinkage <= OVERSIZED
        return ~doubted & (self.is_exact(iterate) | (probe_passed & fitting & small))

    def is_exact(self, iterate: Iterate) -> Scalar:
        """Whether the gradient of the Lagrangian vanishes so plainly that it needs no probe."""
        geometry, x, g = geometry_of(self.problem), iterate.x, iterate.g
        of_f, free = geometry.read(x, iterate.aux.evaluation()).g, geometry.face(x, g).gradient(g)
        return (iterate.norm == 0) | self.is_stationary_at_zero(x, of_f, free)

    def is_stationary_at_zero(self, x: Vector, of_f: Vector, g: Vector) -> Scalar:
        """Whether the unknowns along which f slopes are all zero, and g is only rounding.

        Such a point has no scale by which to probe. g is the free gradient of the Lagrangian.
        """
        at_zero = self.problem.space.max_norm(vectors.products(x, of_f)) == 0
        slope = self._effect(geometry_of(self.problem).face(x, g).restrict(of_f))
        return at_zero & (self._effect(g) <= self._fraction(lenient=False) * slope)

    def accuracy(self, point: Point, dual: Dual, ratio: Scalar) -> Accuracy:
        """How well the multipliers at the point are known.

        `dual` is what they were updated from, in a round that multiplied the gaps by `ratio`. With
        `tol`, that alone says what is accurate enough.
        """
        if self.problem.limits.tol is not None:
            return Accuracy(settled=jnp.bool(True), noisy=jnp.bool(False))
        space, rows = self.problem.space, self.survey.rows
        # Rounding alone may have made a row inactive, and so have dropped its multiplier.
        at_limit = self.constraints.distances(point.terms.c) <= self.allowed_gaps(lenient=True)
        rounding = jnp.where(at_limit, dual.penalties * (space.eps * rows.own), 0)
        update = abs(point.multipliers - dual.multipliers)
        # The updates still to come form a geometric series, as far as this one is not rounding.
        remaining = jnp.maximum(update - 2 * rounding, 0) / jnp.fmax(1 - ratio, 1 / LONGEST_SERIES)
        errors = jnp.stack([rounding, rounding + update, remaining, abs(point.multipliers)])
        noise, error, to_come, largest = jnp.max(errors * rows.over_units[None], 1)
        known = jnp.maximum(error, to_come) <= SETTLED * largest
        vanish = (
            jnp.maximum(largest, error) <= max(space.resolution, VANISHING) * self.survey.curvature
        )
        vanish &= self.survey.shrinkage <= STEADY
        return Accuracy(
            settled=known | vanish | (self.survey.slope == 0), noisy=4 * noise > SETTLED * largest
        )

    def is_feasible(self, point: Point) -> Scalar:
        """Whether the violations at the point are negligible."""
        return jnp.all(self.constraints.violations(point.terms.c) <= self.negligible_gaps())

    def is_better(self, new: Point, old: Point) -> Scalar:
        """Whether `new` is feasible with a lower f or, if neither is feasible, is violated less.

        Any point is better than one that is NaN.
        """
        violation, before = (self.constraints.violations(p.terms.c).max() for p in (new, old))
        feasible, was_feasible = self.is_feasible(new), self.is_feasible(old)
        lower = ~was_feasible | ~(new.terms.value >= old.terms.value)
        return jnp.where(feasible, lower, ~was_feasible & ~(violation >= before))

    def is_as_good(self, last: Point, best: Point) -> Scalar:
        """Whether the best point owes its lead over the last iterate only to negligible violations.

        The last iterate is then to be preferred, for its more accurate multipliers.
        """
        gain = 2 * jnp.sum(abs(last.multipliers) * self.negligible_gaps())
        error = gain + self.problem.space.resolution * abs(last.terms.value)
        return self.is_feasible(last) & (last.terms.value <= best.terms.value + error)

    def _fraction(self, lenient: Scalar | bool) -> Scalar | float:
        """The relative change of x that must account for a gap."""
        resolution = self.problem.space.resolution
        loosest = min(LENIENT * resolution, LOOSEST * resolution**0.5)
        return choose(lenient, loosest, min(STRICT * resolution, loosest))

    def _effect(self, g: Vector) -> Scalar:
        """The most that moving one unknown by its unit changes a function with this gradient."""
        return self.problem.space.max_norm(scales.weighted(self.survey.units, g))
