"""The gate for success under constraints, and the choice of the best point when a solve fails.

A solution is feasible, stationary and complementary. The updated multipliers are zero for all rows
that are not active, so the first and the last hold if each active row is close to its limit.

With `tol`, that distance and the gradient of the Lagrangian must be at most `tol`. Without it, the
distance must be what rounding x could cause, and a probe must show that x minimises the augmented
Lagrangian to working precision (`termination/probe.py`). A huge penalty would make that easy, so
the gradient must also be small on the scale of f alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.constrained.lagrangian import Terms
from cgjax.core import vectors
from cgjax.core.constraints import Constraints
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.geometry import geometry_of

# Without `tol`, a solve aims for gaps that a change of x by this many resolutions accounts for.
STRICT = 10.0
# If the gaps stop shrinking before that, this many resolutions will do, up to the next limit.
LENIENT = 1000.0
# A gap may be due to rounding if a relative change of x by this multiple of the square root of the
# resolution accounts for it. The lenient test of a gradient allows the same.
NEGLIGIBLE = 0.05


class Point(NamedTuple):
    """An evaluated point that a solve could return.

    Attributes:
        terms: What the user's functions gave there.
        multipliers: The updated multipliers there.
        norm: The norm of the gradient of the Lagrangian, with those multipliers.
    """

    x: Vector
    terms: Terms
    multipliers: jax.Array
    norm: Scalar


class RowSizes(NamedTuple):
    """How much each row changes when the unknowns change by their own sizes.

    Attributes:
        usual: The changes for sizes with `scales.FLOOR`.
        tight: Those for sizes with `scales.TIGHT_FLOOR`. Only a solve without `tol` has them.
    """

    usual: jax.Array
    tight: jax.Array | None


class Optimality(NamedTuple):
    """Judges the points of a problem."""

    problem: Problem
    constraints: Constraints
    row_sizes: RowSizes

    def allowed_gaps(self, lenient: Scalar | bool) -> jax.Array:
        """How far each active row may be from its limit at a solution."""
        if self.row_sizes.tight is None:
            return jnp.full_like(self.row_sizes.usual, self.problem.limits.tol)  # type: ignore[arg-type]
        space = self.problem.space
        loosest = min(LENIENT * space.resolution, NEGLIGIBLE * space.resolution**0.5)
        fraction = choose(lenient, loosest, min(STRICT * space.resolution, loosest))
        return fraction * self.row_sizes.tight

    def negligible_gaps(self) -> jax.Array:
        """The gaps that are within `tol`, or that may be due to rounding.

        They count as feasible in a solve that fails, and may be too wide for success.
        """
        gaps = NEGLIGIBLE * self.problem.space.resolution**0.5 * self.row_sizes.usual
        tol = self.problem.limits.tol
        return gaps if tol is None else jnp.maximum(gaps, tol)

    def is_stationary(self, iterate: Iterate, probe_passed: Scalar, curvature: Scalar) -> Scalar:
        """Whether the Lagrangian is stationary at the iterate of a subproblem.

        `curvature` comes from `curvature_of_f` at the probe, if there was one.
        """
        space, tol = self.problem.space, self.problem.limits.tol
        if tol is not None:
            return iterate.norm <= tol
        geometry, (x, g, *_) = geometry_of(self.problem), iterate
        of_f = geometry.read(x, iterate.aux.evaluation()).g
        free = geometry.face(x, g).gradient
        most = space.resolution**0.5 * (space.max_norm(free(of_f)) + curvature)
        # If f is stationary by itself, the multipliers are only the rounding error of c.
        without_multipliers = geometry.face(x, of_f).gradient(of_f)
        small = jnp.minimum(space.max_norm(free(g)), space.max_norm(without_multipliers)) <= most
        return (iterate.norm == 0) | (probe_passed & small)

    def curvature_of_f(self, iterate: Iterate, x: Vector, terms: Terms) -> Scalar:
        """How much ∇f would change if the unknowns moved by their sizes, from a probe at x."""
        space = self.problem.space
        change = space.max_norm(vectors.subtract(terms.g, iterate.aux.g))
        size = space.max_norm(scales.sizes(self.problem, iterate.x))
        curvature = change * size / space.max_norm(vectors.subtract(x, iterate.x))
        return jnp.where(jnp.isfinite(curvature), curvature, 0)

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
