"""From one round to the next: new multipliers and penalties, and ways out of trouble.

Each round ends with an update of the multipliers, and the penalty grows if the gaps shrink too
slowly (Birgin and Martínez, 2014). The first round takes no step. It only evaluates the start, to
find the scales of f and of the rows.

None of this decides whether a point is a solution; `optimality.py` does. `failure.py` says when to
give up.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import failure, scales
from cgjax.constrained.lagrangian import Lagrangian
from cgjax.constrained.optimality import Optimality, Point, RowSizes
from cgjax.constrained.penalty import Penalty
from cgjax.constrained.state import Ending, Round, Sequel
from cgjax.core.branching import update_if
from cgjax.core.constraints import Constraints, Dual
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, first_of

# The scales of the rows come from moves by this fraction of the size of x. Shorter moves would give
# a row whose gradient happens to vanish at the start a tiny scale, and so a huge penalty.
SCALING_MOVE = 0.1
# The start is moved off its bounds by this fraction of its size. On a bound, a symmetry or a factor
# of zero often hides every way to improve. IPOPT does the same (Wächter and Biegler, 2006).
OFF_BOUNDS = 0.01
# A round ends once its gradient is at most this fraction of what the next change of multipliers
# will add to it (after Eckstein and Silva, 2013).
SHARE_OF_UPDATE = 0.03
# Its gradient must also have fallen to this fraction of what it was when the round began.
SHARE_OF_FIRST = 0.1
# The penalty grows unless a round shrinks the largest gap to this fraction of what it was.
WANTED_RATIO = 0.5
# It grows by this factor, which is also the factor by which it falls after a feasible round fails.
GROWTH = 10.0
# If the gap has changed by less than this fraction, the penalty grows by the square of that factor.
UNCHANGED = 0.01
# A round has stalled if the largest gap is still above this fraction of what it was.
STALLED_RATIO = 0.9
# A point that seems infeasible may be a saddle, as x = 0 is for ‖x‖ = 1. So the solve starts once
# more, from a point that is away by this fraction of the size of x.
RETRY_MOVE = 0.1


class _Progress(NamedTuple):
    """How far a round has got.

    Attributes:
        solved: Whether its subproblem was solved as far as was asked.
        update: How far it has moved each multiplier, over the row's penalty. That is the row's gap,
            unless its multiplier has just been dropped.
        ratio: The largest of those, in units, over the largest of the previous round.
    """

    solved: Scalar
    update: jax.Array
    ratio: Scalar

    @property
    def is_slow(self) -> Scalar:
        return self.ratio > WANTED_RATIO


class Rounds(NamedTuple):
    """Plans the rounds of a problem."""

    problem: Problem
    constraints: Constraints

    def first(self, x: Vector) -> Round:
        """The round that evaluates x, with penalties too small to have any effect."""
        space, rows = self.problem.space, jnp.zeros_like(self.constraints.lower)
        zero, inf, count = space.scalar(0), space.scalar(jnp.inf), jnp.int32(0)
        penalty = Penalty(zero, rows + 1)
        return Round(
            dual=Dual(rows, penalty.of_rows()),
            penalty=penalty,
            row_sizes=RowSizes(rows, rows if self.problem.limits.tol is None else None),
            start=x,
            start_violation=inf,
            first_norm=inf,
            last_gap=inf,
            lenient=jnp.bool(False),
            number=count,
            stalls=count,
            runaways=count,
            farthest=zero,
            failures=count,
            retried=jnp.bool(False),
        )

    def optimality(self, present: Round) -> Optimality:
        """The judge of points, with the latest sizes of the rows."""
        return Optimality(self.problem, self.constraints, present.row_sizes)

    def lagrangian(self, present: Round) -> Lagrangian:
        """The function that the round minimises."""
        return Lagrangian(self.problem.objective, self.constraints, present.dual)

    def goal(self, present: Round, c: jax.Array) -> Scalar:
        """The gradient's norm at which the round may end, at a point where the rows are c.

        It is zero once the gaps are small enough, as the round may then be the last.
        """
        update = self.lagrangian(present).updated_multipliers(c) - present.dual.multipliers
        unit = self.problem.space.max_norm(scales.units(self.problem, present.start))
        added = jnp.max(abs(update) * present.penalty.row_scales) / unit
        goal = jnp.fmin(SHARE_OF_UPDATE * added, SHARE_OF_FIRST * present.first_norm)
        allowed = self.optimality(present).allowed_gaps(present.lenient)
        return jnp.where(jnp.all(self._gaps(present, c) <= allowed), 0, goal)

    def after(self, present: Round, ending: Ending) -> Sequel:
        """The next round, or the status with which to end."""
        point, first, progress = ending.point, present.is_first, self._progress(present, ending)
        needs_sizes = first | ending.stationary | ~progress.solved | progress.is_slow
        present = present._replace(row_sizes=self._row_sizes(present, point, needs_sizes))
        optimality, gaps = self.optimality(present), self._gaps(present, point.terms.c)
        negligible = jnp.all(gaps <= optimality.negligible_gaps()) & ~ending.ran_away
        lenient = present.lenient | (negligible & (~progress.solved | progress.is_slow))
        met = jnp.all(gaps <= optimality.allowed_gaps(lenient))

        going_on = self._going_on(present._replace(lenient=lenient), point, progress, negligible)
        following = choose(ending.ran_away, self._going_back(present, point), going_on)
        infeasible = failure.seems_infeasible(self.problem, following, point)
        infeasible &= ~negligible & ~ending.ran_away
        status = first_of(
            (first, Status.RUNNING),
            (ending.stationary & met, Status.CONVERGED),
            (infeasible & present.retried, Status.INFEASIBLE),
            (infeasible | ~failure.is_exhausted(following), Status.RUNNING),
            otherwise=failure.diagnosis(self.problem, following, ending, negligible),
        )
        following = choose(infeasible, self._retry(present, point.x), following)
        following = choose(first, self._after_first(present, point), following)
        unknown = jnp.full_like(present.first_norm, jnp.inf)
        following = following._replace(first_norm=unknown, number=present.number + 1)
        x = choose(first, self._off_bounds(point.x), following.start)
        continues = progress.solved & ~(first | ending.ran_away | infeasible)
        return Sequel(following, x, continues, status)

    def _gaps(self, present: Round, c: jax.Array) -> jax.Array:
        return abs(self.constraints.gaps(c, present.dual)[1])

    def _progress(self, present: Round, ending: Ending) -> _Progress:
        # A probe that is passed only thanks to a huge penalty solves nothing.
        solved = ending.stationary | ~ending.probe_passed
        solved &= ending.status == Status.CONVERGED.value
        update = abs(ending.point.multipliers - present.dual.multipliers) / present.dual.penalties
        return _Progress(solved, update, present.penalty.distance(update) / present.last_gap)

    def _row_sizes(self, present: Round, point: Point, wanted: Scalar) -> RowSizes:
        """The sizes of the rows, measured at the point if `wanted`. That takes several calls of c.

        A first round measures over the units, as its result is to be the rows' scales too.
        """
        problem, x = self.problem, point.x
        for_scales = SCALING_MOVE * scales.overall_size(problem, x), scales.units(problem, x)
        small = problem.space.scalar(problem.space.resolution**0.5)
        moves = choose(present.is_first, for_scales, (small, scales.sizes(problem, x)))
        changes = functools.partial(scales.row_changes, problem, x, point.terms.c)

        def measure(old: RowSizes) -> RowSizes:
            if old.tight is None:
                return RowSizes(changes(*moves), None)
            return RowSizes(
                changes(*moves), changes(small, scales.sizes(problem, x, scales.TIGHT_FLOOR))
            )

        return update_if(wanted, measure, present.row_sizes)

    def _after_first(self, present: Round, point: Point) -> Round:
        """The round after a first one, with the scales found at its point."""
        penalty = Penalty.first(self.problem, self.constraints, point, present.row_sizes.usual)
        return self._from_point(present, point, present.dual.multipliers, penalty)

    def _going_on(
        self, present: Round, point: Point, progress: _Progress, negligible: Scalar
    ) -> Round:
        """The round after one that did not run away. `negligible` describes its gaps."""
        gaps, ratio = self._gaps(present, point.terms.c), progress.ratio
        too_wide = gaps > self.optimality(present).allowed_gaps(lenient=True)
        too_soft = progress.is_slow & too_wide.any()
        # A feasible round that fails is put down to the rounding error that the penalty magnifies.
        too_stiff = negligible & ~progress.solved
        growth = jnp.where(abs(ratio - 1) < UNCHANGED, GROWTH**2, GROWTH)
        factor = jnp.where(too_stiff, 1 / GROWTH, jnp.where(too_soft, growth, 1))
        penalty = present.penalty.times(factor)
        penalty = penalty.rescaled(present.row_sizes.usual, too_soft & too_wide & ~negligible)
        return self._from_point(present, point, point.multipliers, penalty)._replace(
            last_gap=penalty.distance(progress.update),
            stalls=jnp.where(ratio > STALLED_RATIO, present.stalls + 1, 0),
            failures=present.failures + too_stiff.astype(jnp.int32),
        )

    def _going_back(self, present: Round, point: Point) -> Round:
        """The same round again with a larger penalty, after it has run away to the point."""
        penalty = present.penalty.times(GROWTH)
        return present._replace(
            dual=present.dual._replace(penalties=penalty.of_rows()),
            penalty=penalty,
            runaways=present.runaways + 1,
            farthest=jnp.fmax(present.farthest, self.problem.space.max_norm(point.x)),
        )

    def _from_point(
        self, present: Round, point: Point, multipliers: jax.Array, penalty: Penalty
    ) -> Round:
        violation = penalty.distance(self.constraints.violations(point.terms.c))
        dual = Dual(multipliers, penalty.of_rows())
        return present._replace(
            dual=dual, penalty=penalty, start=point.x, start_violation=violation
        )

    def _retry(self, present: Round, x: Vector) -> Round:
        problem = self.problem
        fraction = RETRY_MOVE * scales.overall_size(problem, x)
        fresh = self.first(
            scales.moved(problem, x, fraction, scales.units(problem, x), present.number)
        )
        return fresh._replace(row_sizes=present.row_sizes, retried=jnp.bool(True))

    def _off_bounds(self, x: Vector) -> Vector:
        if self.problem.box is None:
            return x
        least = scales.overall_size(self.problem, x)

        def inside(v: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            if jnp.iscomplexobj(v):
                return v
            move = OFF_BOUNDS * jnp.minimum(jnp.maximum(abs(v), least.astype(v.dtype)), high - low)
            return jnp.where(v <= low, v + move, jnp.where(v >= high, v - move, v))

        return blockwise(inside, x, *self.problem.box)
