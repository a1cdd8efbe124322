"""How far the subproblem of a round is solved, and when the round is cut short."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import failure, scales
from cgjax.constrained.lagrangian import Lagrangian, Point, Terms
from cgjax.constrained.optimality import Optimality
from cgjax.constrained.state import Round
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector
from cgjax.geometry import geometry_of

# A round ends once its gradient is at most this fraction of what the next change of multipliers
# will add to it (after Eckstein and Silva, 2013).
SHARE_OF_UPDATE = 0.03
# Its gradient must also have fallen to this fraction of what it was when the round began. After a
# stalled round, both goals are lower by this factor again.
SHARE_OF_FIRST = 0.1
# With `tol`, a round goes on until changing an unknown by its own size would change f by at most
# this many times `tol`·max(|f|, 1), to first order (after Dennis and Schnabel, 1983). The slope
# along a huge unknown may be below `tol` although f has far to fall.
RELATIVE_SLACK = 10.0
# A round with a stiff penalty is cut short after this many passes, once its gaps are small enough.
STIFF_PASSES = 300


class Goal(NamedTuple):
    """The goal of the present round. Below, `free` is the gradient where no bound holds x."""

    optimality: Optimality
    lagrangian: Lagrangian
    present: Round
    factor: float  # This multiplies the `inexact` goal.

    def inexact(self, c: jax.Array) -> Scalar:
        """The norm of `free` at which the round may end, at a point where the rows are c."""
        present = self.present
        update = self.lagrangian.updated_multipliers(c) - present.dual.multipliers
        unit = self.optimality.problem.space.max_norm(present.survey.units)
        added = jnp.max(abs(update) * present.penalty.row_scales) / unit
        goal = self.factor * jnp.fmin(SHARE_OF_UPDATE * added, SHARE_OF_FIRST * present.first_norm)
        goal = jnp.where(present.stalls > 0, SHARE_OF_FIRST * goal, goal)
        # Once the gaps are small enough, the round may be the last.
        return jnp.where(self._gaps_are_met(c), 0, goal)

    def final(self, x: Vector, terms: Terms, free: Vector, norm: Scalar) -> Scalar:
        """The `norm` of the gradient that would end even the last round at x."""
        problem = self.optimality.problem
        if (tol := problem.limits.tol) is None:
            return problem.space.scalar(0)
        effect = problem.space.max_norm(scales.weighted(scales.sizes(problem, x), free))
        return tol * jnp.fmin(RELATIVE_SLACK * jnp.maximum(abs(terms.value), 1) * norm / effect, 1)

    def is_within_reach(self, point: Point, free: Vector, status: Scalar) -> Scalar:
        """Whether the round was cut short above the `final` goal, which another may yet reach."""
        if self.optimality.problem.limits.tol is None:
            return jnp.bool(False)
        above = point.norm > self.final(point.x, point.terms, free, point.norm)
        cut_short = (status == Status.CONVERGED.value) & self._drags()
        return above & cut_short & (self.present.failures < failure.MOST_FAILURES - 1)

    def ends_at(self, x: Vector, terms: Terms, free: Vector) -> Scalar:
        """Whether the round ends at x whatever its gradient, if x is lower than the iterate."""
        optimality, problem = self.optimality, self.optimality.problem
        ends = self.present.is_first | failure.has_strayed(problem, self.present, x, terms.c)
        ends |= failure.is_unbounded(optimality, x, terms)
        ends |= self._drags() & self._gaps_are_met(terms.c)
        if problem.limits.tol is None:
            of_f = geometry_of(problem).read(x, terms.evaluation()).g
            ends |= optimality.is_stationary_at_zero(x, of_f, free)
        return ends

    def _drags(self) -> Scalar:
        present = self.present
        return present.penalty.is_stiff(present.survey) & (present.passes > STIFF_PASSES)

    def _gaps_are_met(self, c: jax.Array) -> Scalar:
        allowed = self.optimality.allowed_gaps(self.present.lenient)
        return jnp.all(abs(self.optimality.constraints.gaps(c, self.present.dual)[1]) <= allowed)
