"""From one round to the next: new multipliers and penalties, ways out of trouble, and the end.

Each round ends with an update of the multipliers, and the penalty grows if the gaps shrink too
slowly (Birgin and Martínez, 2014). The first round takes no step. It only evaluates the start, to
find the scales of f and of the rows.

None of this decides whether a point is a solution; `optimality.py` does.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.constrained.lagrangian import Lagrangian
from cgjax.constrained.optimality import Optimality, Point, RowSizes
from cgjax.constrained.penalty import Penalty, value_scale
from cgjax.core.branching import update_if
from cgjax.core.constraints import Constraints, Dual
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, first_of
from cgjax.termination.failure import RUNAWAY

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
# The constraints count as infeasible after this many stalled rounds, if f no longer matters.
STALLS_TO_GIVE_UP = 5
# In any case, a solve ends after this many stalled rounds in a row.
MOST_STALLS = 12
# No solve has more rounds than this.
MOST_ROUNDS = 200
# A round has run away once the violation is this many times what it was, and this many units.
RUNAWAY_VIOLATION = 100.0
# A solve ends after this many rounds that ran away. Many are allowed, as a start where f is nearly
# flat gives a first penalty that is far too small.
MOST_RUNAWAYS = 12
# It also ends after this many rounds that failed although they were feasible.
MOST_FAILURES = 8
# A failed solve counts as unbounded if the rounding error of x exceeds this fraction of the start.
# In float32, rounding ends the rounds long before x is as large as `RUNAWAY` asks.
LOST_START = 1e-3
# One whose rounds keep running away does so if x grew by this factor in one of them. The violation
# can also run away at a modest x, where the penalties are badly matched.
LEAST_GROWTH = 1e3
# A point that seems infeasible may be a saddle, as x = 0 is for ‖x‖ = 1. So the solve starts once
# more, from a point that is away by this fraction of the size of x.
RETRY_MOVE = 0.1


class Round(NamedTuple):
    """The subproblem of the present round, and what the solve remembers of the earlier ones.

    Attributes:
        dual: The multipliers and penalties of the subproblem.
        penalty: What those penalties are made of. Its weight is 0 in a first round.
        row_sizes: The sizes of the rows when they were last measured.
        start: The point to go back to if the round runs away.
        start_violation: The largest violation there, in units.
        first_norm: The norm of the round's first gradient, or inf before that is known.
        last_gap: The largest gap, in units, at the end of the previous round.
        lenient: Whether the gaps have stopped shrinking at a size that may be due to rounding.
        number: The number of rounds so far.
        stalls: The number of stalled rounds in a row.
        runaways: The number of rounds that ran away.
        farthest: The greatest ‖x‖∞ at which one of them was ended.
        failures: The number of rounds that failed although they were feasible.
        retried: Whether the solve has started once more from a moved point.
    """

    dual: Dual
    penalty: Penalty
    row_sizes: RowSizes
    start: Vector
    start_violation: Scalar
    first_norm: Scalar
    last_gap: Scalar
    lenient: Scalar
    number: Scalar
    stalls: Scalar
    runaways: Scalar
    farthest: Scalar
    failures: Scalar
    retried: Scalar

    @property
    def is_first(self) -> Scalar:
        """Whether the round only evaluates its start."""
        return self.penalty.weight == 0


class Ending(NamedTuple):
    """How a round has ended.

    Attributes:
        point: Its last iterate.
        status: The status of its subproblem.
        ran_away: Whether the subproblem seems to be unbounded below, or overflowed.
        probe_passed: Whether the subproblem was solved to working precision.
        stationary: Whether the point passes `Optimality.is_stationary`.
    """

    point: Point
    status: Scalar
    ran_away: Scalar
    probe_passed: Scalar
    stationary: Scalar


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


class Sequel(NamedTuple):
    """What follows a round.

    Attributes:
        round: The next round.
        x: Its first point.
        continues: Whether that is the last iterate of a round that went well.
        status: The status with which the solve ends, or `RUNNING`.
    """

    round: Round
    x: Vector
    continues: Scalar
    status: Scalar


class Rounds(NamedTuple):
    """Plans the rounds of a problem."""

    problem: Problem
    constraints: Constraints

    def first(self, x: Vector) -> Round:
        """The round that evaluates x, with penalties too small to have any effect."""
        space, rows = self.problem.space, jnp.zeros_like(self.constraints.lower)
        zero, inf, count, no = space.scalar(0), space.scalar(jnp.inf), jnp.int32(0), jnp.bool(False)
        penalty = Penalty(zero, rows + 1)
        dual = Dual(rows, penalty.of_rows())
        sizes = RowSizes(rows, rows if self.problem.limits.tol is None else None)
        return Round(
            dual, penalty, sizes, x, inf, inf, inf, no, count, count, count, zero, count, no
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

    def has_run_away(self, present: Round, iterate: Iterate) -> Scalar:
        """Whether an iterate shows that f falls faster than the penalty rises."""
        size = self.problem.space.max_norm
        too_far = size(iterate.x) > RUNAWAY * jnp.maximum(size(present.start), 1)
        violation = present.penalty.distance(self.constraints.violations(iterate.aux.c))
        too_violated = violation > RUNAWAY_VIOLATION * jnp.maximum(present.start_violation, 1)
        # An interpolated iterate holds the rows of its trial point, which may lie far beyond it.
        return too_far | (too_violated & ~iterate.estimated)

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
        infeasible = ~negligible & ~ending.ran_away & self._seems_infeasible(following, point)
        status = first_of(
            (first, Status.RUNNING),
            (ending.stationary & met, Status.CONVERGED),
            (infeasible & present.retried, Status.INFEASIBLE),
            (infeasible | ~_is_exhausted(following), Status.RUNNING),
            otherwise=self._diagnosis(following, ending, negligible),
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

    def _seems_infeasible(self, following: Round, point: Point) -> Scalar:
        """Whether the gaps stay as they are, although the constraints now far outweigh f."""
        pull = jnp.max(abs(point.multipliers) * following.penalty.row_scales)
        ignores_f = value_scale(self.problem, point) <= self.problem.space.eps**0.5 * pull
        return following.stalls >= jnp.where(ignores_f, STALLS_TO_GIVE_UP, MOST_STALLS)

    def _diagnosis(self, following: Round, ending: Ending, negligible: Scalar) -> Scalar:
        """The status that best explains why the rounds have led nowhere."""
        space = self.problem.space
        start_size = jnp.maximum(space.max_norm(self.problem.x0), 1)
        far = space.eps * space.max_norm(ending.point.x) > LOST_START * start_size
        far |= ending.ran_away & (following.farthest > LEAST_GROWTH * start_size)
        return first_of(
            (far, Status.UNBOUNDED),
            (ending.status == Status.LINE_SEARCH_FAILED.value, Status.LINE_SEARCH_FAILED),
            (negligible, Status.PRECISION_LOSS),
            otherwise=Status.STALLED,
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


def _is_exhausted(present: Round) -> Scalar:
    exhausted = (present.runaways >= MOST_RUNAWAYS) | (present.failures >= MOST_FAILURES)
    return exhausted | (present.stalls >= MOST_STALLS) | (present.number >= MOST_ROUNDS)
