"""The penalties of the rows, which take the units out of f and of each constraint.

Row i has the penalty ρ/sᵢ², where its scale sᵢ is how much it changes when the unknowns move by
their units. A gap divided by sᵢ is thus a distance in x, whatever the units of the row. The weight
ρ starts from the scale of f. Birgin and Martínez (2014) scale by the first gradients likewise. Here
the penalties are set anew whenever the solve has come to a place with other scales.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.constrained.lagrangian import Point
from cgjax.constrained.survey import Survey
from cgjax.core.constraints import Constraints
from cgjax.core.problem import Problem
from cgjax.core.vectors import Number, Scalar, Vector

# ρ starts at this multiple of the scale of f, and lower if the start is far from feasible.
FIRST_WEIGHT = 10.0
# The scale of f is at least this fraction of |f|, as the start may be on a plateau.
LEAST_VALUE_SCALE = 1e-3
# The scale of a violated row is at least this fraction of its violation.
SHARE_OF_VIOLATION = 1e-4
# That of another is at least this fraction of its slack. A row may be flat at the start, but to
# reach its limit within a few units it must change by about its slack.
SHARE_OF_SLACK = 0.3
# A row's scale is out of date once it exceeds the row's present size by this factor, as that of an
# exponential soon does. It then shrinks, by at most this factor in a round.
OUTDATED = 100.0
# All scales are out of date once an unknown has grown to this many units, or the scale of an active
# row has shrunk by this factor.
OUTGROWN = 30.0
# So they are once a unit has shrunk by this factor, or the scale of f has changed by `OUTDATED`.
SHRUNK = 1000.0
# A weight that has grown to this multiple of the scale of f makes its subproblem ill-conditioned.
STIFF = 1000.0


class Penalty(NamedTuple):
    """The weight ρ and the scales sᵢ of the rows, with the scales that they were chosen for.

    Attributes:
        units: The units of the unknowns.
        value_scale: About how much f changes over those units.
    """

    weight: Scalar
    row_scales: jax.Array
    units: Vector
    value_scale: Scalar

    @classmethod
    def at(
        cls, constraints: Constraints, point: Point, survey: Survey, caution: Scalar
    ) -> "Penalty":
        """The penalty for a point with this survey. `caution` multiplies the scale of f."""
        c = point.terms.c
        slack = jnp.minimum(c - constraints.lower, constraints.upper - c)
        least = jnp.where(slack < 0, -SHARE_OF_VIOLATION * slack, SHARE_OF_SLACK * slack)
        least = jnp.where(jnp.isfinite(least), least, 0)
        row_scales = jnp.maximum(survey.rows.over_units, least)
        row_scales = jnp.where(row_scales > 0, row_scales, 1)
        least_of_f = jnp.where(survey.convex, 0, LEAST_VALUE_SCALE * abs(point.terms.value))
        of_f = jnp.maximum(jnp.maximum(survey.slope, survey.curvature), least_of_f)
        # Where f is a single unknown that tends to zero, only the multipliers still show its scale.
        of_rows = jnp.max(abs(point.multipliers) * survey.rows.over_units)
        scale = jnp.maximum(caution * jnp.where(of_f + of_rows > 0, of_f, 1), of_rows)
        violation = jnp.max(constraints.violations(c) / row_scales)
        weight = FIRST_WEIGHT * scale / jnp.maximum(violation, 1)
        return cls(
            # A weight of zero marks a first round, which must not come again without end.
            weight=jnp.fmax(weight, jnp.finfo(weight.dtype).tiny),
            row_scales=row_scales,
            units=survey.units,
            value_scale=jnp.maximum(of_f, of_rows),
        )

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

    def is_stiff(self, survey: Survey) -> Scalar:
        """Whether some row's term curves far more over the units than f does."""
        largest = jnp.max(survey.rows.over_units / self.row_scales)
        return self.weight * largest * largest > STIFF * self.value_scale

    def capped(self, largest_scales: jax.Array) -> "Penalty":
        """The penalty with no row's scale above these."""
        return self._replace(row_scales=jnp.minimum(self.row_scales, largest_scales))

    def is_outgrown(self, problem: Problem, x: Vector) -> Scalar:
        """Whether some unknown is far larger than its unit."""
        return scales.largest_ratio(problem, scales.sizes(problem, x), self.units) > OUTGROWN

    def is_outdated(
        self, problem: Problem, fresh: "Penalty", survey: Survey, active: jax.Array
    ) -> Scalar:
        """Whether the scales of a survey, or of its `fresh` penalty, are far from this one's."""
        flatter = (fresh.value_scale > 0) & (self.value_scale > OUTDATED * fresh.value_scale)
        flatter |= jnp.any(active & (self.row_scales > OUTGROWN * fresh.row_scales))
        steeper = jnp.maximum(survey.slope, survey.curvature) > OUTDATED * self.value_scale
        return steeper | flatter | (scales.largest_ratio(problem, self.units, fresh.units) > SHRUNK)
