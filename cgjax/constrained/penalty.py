"""The penalties of the rows, which take the units out of f and of each constraint.

Row i has the penalty ρ/sᵢ², where its scale sᵢ is how much it changes when the unknowns move by
their units. A gap divided by sᵢ is thus a distance in x, whatever the units of the row. The weight
ρ starts from the scale of f. Birgin and Martínez (2014) scale by the first gradients likewise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.constrained.optimality import Point
from cgjax.core import vectors
from cgjax.core.constraints import Constraints
from cgjax.core.problem import Problem
from cgjax.core.vectors import Number, Scalar, blockwise

# ρ starts at this multiple of the scale of f, and lower if the start is far from feasible.
FIRST_WEIGHT = 10.0
# The scale of f is at least this fraction of |f|, as the start may be a minimum of f alone.
LEAST_VALUE_SCALE = 1e-3
# The scale of a violated row is at least this fraction of its violation.
SHARE_OF_VIOLATION = 1e-4
# That of another is at least this fraction of its slack. A row may be flat at the start, but to
# reach its limit within a few units it must change by about its slack.
SHARE_OF_SLACK = 0.3
# A row's scale is out of date once it exceeds the row's present size by this factor, as that of an
# exponential soon does. It then shrinks, by at most this factor in a round.
OUTDATED = 100.0


class Penalty(NamedTuple):
    """The weight ρ, and the scales sᵢ of the rows."""

    weight: Scalar
    row_scales: jax.Array

    @classmethod
    def first(
        cls, problem: Problem, constraints: Constraints, point: Point, row_changes: jax.Array
    ) -> "Penalty":
        """The penalty for a start, where the rows change this much over the units."""
        c = point.terms.c
        slack = jnp.minimum(c - constraints.lower, constraints.upper - c)
        least = jnp.where(slack < 0, -SHARE_OF_VIOLATION * slack, SHARE_OF_SLACK * slack)
        least = jnp.where(jnp.isfinite(least), least, 0)
        row_scales = jnp.maximum(row_changes, least)
        row_scales = jnp.where(row_scales > 0, row_scales, 1)
        of_f = jnp.maximum(value_scale(problem, point), LEAST_VALUE_SCALE * abs(point.terms.value))
        violation = jnp.max(constraints.violations(c) / row_scales)
        weight = FIRST_WEIGHT * jnp.where(of_f > 0, of_f, 1) / jnp.maximum(violation, 1)
        # A weight of zero marks a first round, which must not come again without end.
        return cls(jnp.fmax(weight, jnp.finfo(weight.dtype).tiny), row_scales)

    def of_rows(self) -> jax.Array:
        """ρ/sᵢ², kept positive and finite."""
        limits = jnp.finfo(self.weight.dtype)
        return jnp.clip(self.weight / self.row_scales / self.row_scales, limits.tiny, limits.max)

    def distance(self, gaps: jax.Array) -> Scalar:
        """The largest of these gaps, in units."""
        return jnp.max(gaps / self.row_scales)

    def typical_multipliers(self) -> jax.Array:
        """The multipliers that would balance the slope of f from which the weight was set."""
        return self.weight / FIRST_WEIGHT / self.row_scales

    def times(self, factor: Number) -> "Penalty":
        """The penalty with its weight multiplied."""
        return self._replace(weight=factor * self.weight)

    def rescaled(self, row_sizes: jax.Array, wanted: jax.Array) -> "Penalty":
        """The penalty with smaller scales for the `wanted` rows, where those are out of date.

        No scale grows, as its row would then be let go just when x runs off.
        """
        smaller = jnp.clip(OUTDATED * row_sizes, self.row_scales / OUTDATED, self.row_scales)
        return self._replace(
            row_scales=jnp.where(wanted & (row_sizes > 0), smaller, self.row_scales)
        )


def value_scale(problem: Problem, point: Point) -> Scalar:
    """About how much f changes when the unknowns move by their units."""
    changes = blockwise(vectors.times, scales.units(problem, point.x), point.terms.g)
    # An infinite slope, as of √x at a bound, says nothing of the scale.
    return problem.space.length(blockwise(lambda v: jnp.where(jnp.isfinite(v), v, 0), changes))
