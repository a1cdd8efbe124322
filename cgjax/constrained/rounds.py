"""From one round to the next: new multipliers and penalties, and ways out of trouble.

Each round ends with an update of the multipliers, and the penalty grows if the gaps shrink too
slowly (Birgin and Martínez, 2014). The first round takes no step. It only evaluates the start, to
find the scales of f and of the rows. A round that leaves those scales behind is cut short, and is
followed by one with a fresh penalty.

None of this decides whether a point is a solution; `optimality.py` does. `failure.py` says when to
give up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import failure, scales
from cgjax.constrained.goal import Goal
from cgjax.constrained.lagrangian import Lagrangian, Point
from cgjax.constrained.optimality import Accuracy, Optimality
from cgjax.constrained.penalty import Penalty
from cgjax.constrained.restoration import Trap, drawn_in
from cgjax.constrained.state import Ending, Round, Sequel
from cgjax.constrained.survey import Survey
from cgjax.core import vectors
from cgjax.core.branching import update_if
from cgjax.core.constraints import Constraints, Dual
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, first_of
from cgjax.geometry import geometry_of
from cgjax.linalg.sparse import SparseMatrix
from cgjax.minimization.algorithm import Algorithm, InRegion

# The start is moved off its bounds by this fraction of its unit. On a bound, a symmetry or a factor
# of zero often hides every way to improve. IPOPT does the same (Wächter and Biegler, 2006).
OFF_BOUNDS = 0.01
# The penalty grows unless a round shrinks the largest gap to this fraction of what it was.
WANTED_RATIO = 0.5
# It grows by this factor, which is also the factor by which it falls after a feasible round fails.
GROWTH = 10.0
# If the gap has changed by less than this fraction, the penalty grows by the square of that factor.
UNCHANGED = 0.01
# A round has stalled if the largest gap is still above this fraction of what it was.
STALLED_RATIO = 0.9
# A point that seems infeasible may be a saddle, as x = 0 is for ‖x‖ = 1. So the solve begins
# again from a point that is away from the start by this fraction of its units.
RETRY_MOVE = 0.1
# The scales at a point count only if no row is more than this many units from its limit.
REACH = 10.0
# After a trap, the scale of a row may grow to this multiple of what it is at the new start.
GROWTH_AFTER_TRAP = 30.0
# While x grows, a fresh penalty is raised by this factor at most.
MOST_CAUTION = 1000.0


class Pace(NamedTuple):
    """How soon the penalty gets large, which depends on how much that slows the inner solver.

    Attributes:
        caution: The factor on the first penalty.
        warm_caution: The same, if the user gives multipliers. The start is then near a solution.
        wanted_ratio: The penalty grows unless a round shrinks the largest gap to this fraction.
        goal: The factor on the gradient at which a round may end.
    """

    caution: float
    warm_caution: float
    wanted_ratio: float
    goal: float


GENTLE = Pace(caution=1.0, warm_caution=1.0, wanted_ratio=WANTED_RATIO, goal=1.0)
# Newton's method with a sparse factor is hardly slowed by a large penalty, nor by a low goal.
BRISK = Pace(caution=1e2, warm_caution=1e4, wanted_ratio=0.05, goal=1e-3)


class _Progress(NamedTuple):
    """How far a round has got.

    Attributes:
        solved: Whether its subproblem was solved as far as was asked.
        update: The gap of each row or, if its multiplier has just been dropped, that multiplier
            over the row's penalty.
        ratio: The largest of those, in units, over the largest of the previous round.
        outgrown: Whether x has outgrown the units of the penalty.
        ran_away: Whether the subproblem seems to be unbounded below, or overflowed.
        negligible: Whether the gaps may be due to rounding.
        lenient: The next value of `Round.lenient`.
        met: Whether the gaps are small enough for success.
        accuracy: How well the multipliers are known.
    """

    solved: Scalar
    update: jax.Array
    ratio: Scalar
    outgrown: Scalar
    ran_away: Scalar
    negligible: Scalar
    lenient: Scalar
    met: Scalar
    accuracy: Accuracy


class Rounds(NamedTuple):
    """Plans the rounds of a problem."""

    problem: Problem
    constraints: Constraints
    pace: Pace

    @classmethod
    def of(cls, problem: Problem, algorithm: Algorithm) -> "Rounds":
        """The rounds of a problem whose subproblems the algorithm solves."""
        assert problem.constraints is not None
        is_factored = isinstance(problem.objective.precondition, SparseMatrix)
        # A large penalty magnifies the rounding of c, which in float32 would hide the slope of f.
        has_digits = problem.space.resolution < jnp.finfo(jnp.float32).eps
        pace = BRISK if is_factored and has_digits and isinstance(algorithm, InRegion) else GENTLE
        return cls(problem, problem.constraints, pace)

    def opening(self, x: Vector) -> Round:
        """The first round of the solve, with the multipliers that the user has given."""
        present, given = self.first(x), self.constraints.first_multipliers
        if given is None:
            return present
        multipliers = self.constraints.from_reported(self.constraints(x), given)
        return present._replace(
            dual=present.dual._replace(multipliers=multipliers),
            caution=self.problem.space.scalar(self.pace.warm_caution),
        )

    def first(self, x: Vector) -> Round:
        """The round that evaluates x, with penalties too small to have any effect."""
        space, rows = self.problem.space, jnp.zeros_like(self.constraints.lower)
        zero, inf, count = space.scalar(0), space.scalar(jnp.inf), jnp.int32(0)
        survey = Survey.guess(self.problem, x, rows)
        penalty = Penalty(weight=zero, row_scales=rows + 1, units=survey.units, value_scale=zero)
        return Round(
            dual=Dual(rows, penalty.of_rows()),
            penalty=penalty,
            survey=survey,
            caution=space.scalar(self.pace.caution),
            largest_scales=rows + jnp.inf,
            start=x,
            start_violation=inf,
            first_norm=inf,
            last_gap=inf,
            lenient=jnp.bool(False),
            number=count,
            passes=count,
            stalls=count,
            runaways=count,
            failures=count,
            valleys=count,
            traps=count,
            outgrowths=count,
            inside=jnp.bool(False),
            refuted=jnp.bool(False),
        )

    def optimality(self, present: Round) -> Optimality:
        """The judge of points, with the latest survey."""
        return Optimality(self.problem, self.constraints, present.survey)

    def lagrangian(self, present: Round) -> Lagrangian:
        """The function that the round minimises."""
        return Lagrangian(self.problem.objective, self.constraints, present.dual)

    def goal(self, present: Round) -> Goal:
        """How far the round minimises that function."""
        return Goal(self.optimality(present), self.lagrangian(present), present, self.pace.goal)

    def after(self, present: Round, ending: Ending, best: Point) -> Sequel:
        """The next round, or the status with which to end.

        `present` holds the survey at the round's last point, and `best` is the best point so far.
        """
        problem, point, optimality = self.problem, ending.point, self.optimality(present)
        progress = self._progress(present, ending)
        following, x, keeps_scales = self._following(present, ending, progress)
        following = following._replace(
            lenient=progress.lenient,
            outgrowths=present.outgrowths + progress.outgrown.astype(jnp.int32),
            inside=present.inside & ~progress.negligible,
        )
        cornered = failure.violation_is_stationary(problem, present, ending)
        trapped = failure.is_trapped(optimality, following, cornered, best)
        trapped &= ~progress.negligible & ~progress.ran_away
        following, x = update_if(
            trapped, lambda _: self._out_of_trap(present, ending, best, cornered), (following, x)
        )
        solution = ending.stationary & progress.met & progress.accuracy.settled & ~present.inside
        trapped_again = trapped & (present.traps > 0) & ~present.inside & ~following.refuted
        gives_up = trapped_again | failure.is_exhausted(following)
        status = first_of(
            (present.is_first, Status.RUNNING),
            (solution, Status.CONVERGED),
            (failure.is_unbounded(optimality, point.x, point.terms), Status.UNBOUNDED),
            (trapped_again & cornered, Status.INFEASIBLE),
            (gives_up, failure.diagnosis(ending, progress.negligible)),
            otherwise=Status.RUNNING,
        )
        following = following._replace(
            first_norm=jnp.full_like(present.first_norm, jnp.inf),
            number=present.number + 1,
            passes=jnp.int32(0),
            valleys=jnp.int32(0),
        )
        continues = progress.solved & keeps_scales & ~trapped & (following.inside == present.inside)
        return Sequel(round=following, x=x, continues=continues, status=status)

    def _gaps(self, present: Round, c: jax.Array) -> jax.Array:
        return abs(self.constraints.gaps(c, present.dual)[1])

    def _progress(self, present: Round, ending: Ending) -> _Progress:
        point, optimality = ending.point, self.optimality(present)
        # A probe that is passed only thanks to a huge penalty solves nothing.
        solved = ending.stationary | ~ending.probe_passed
        solved &= ending.status == Status.CONVERGED.value
        gaps = self._gaps(present, point.terms.c)
        # A gap may be too small to change its multiplier at all.
        change = abs(point.multipliers - present.dual.multipliers)
        update = jnp.maximum(change / present.dual.penalties, gaps)
        ratio = present.penalty.distance(update) / present.last_gap
        outgrown = present.penalty.is_outgrown(self.problem, point.x)
        ran_away = failure.has_run_away(self.problem, present, point)
        ran_away |= ending.status == Status.NON_FINITE.value
        negligible = jnp.all(gaps <= optimality.negligible_gaps()) & ~ran_away
        lenient = present.lenient | (negligible & ~outgrown & (~solved | (ratio > WANTED_RATIO)))
        return _Progress(
            solved=solved,
            update=update,
            ratio=ratio,
            outgrown=outgrown,
            ran_away=ran_away,
            negligible=negligible,
            lenient=lenient,
            met=jnp.all(gaps <= optimality.allowed_gaps(lenient)),
            accuracy=optimality.accuracy(point, present.dual, ratio),
        )

    def _following(
        self, present: Round, ending: Ending, progress: _Progress
    ) -> tuple[Round, Vector, Scalar]:
        """The next round and its start, and whether it goes on from here with the same scales."""
        first, gaps = present.is_first, self._gaps(present, ending.point.terms.c)
        # A round that was cut short has not found multipliers.
        known = choose(
            first | progress.outgrown, present.dual.multipliers, ending.point.multipliers
        )
        point = ending.point._replace(multipliers=known)
        caution = jnp.where(progress.outgrown, self._caution(present, point), present.caution)
        fresh = Penalty.at(self.constraints, point, present.survey, caution)
        # After a trap, rows are not let go again just because they grow with x.
        distance = jnp.maximum(fresh.distance(gaps), 1)
        largest = choose(
            first & present.inside,
            GROWTH_AFTER_TRAP * distance * fresh.row_scales,
            present.largest_scales,
        )
        fresh = fresh.capped(largest)
        # An x that is tiny only because the penalty has let go of it says nothing of the scales.
        within_reach = jnp.all(gaps <= REACH * present.survey.rows.own)
        outdated = present.penalty.is_outdated(self.problem, fresh, present.survey, known != 0)
        outdated &= within_reach
        rescales = first | progress.outgrown | outdated

        rescaled = self._from_point(present, point, fresh)._replace(
            caution=caution,
            largest_scales=largest,
            last_gap=jnp.full_like(present.last_gap, jnp.inf),
        )
        is_warm = self.constraints.first_multipliers is not None and first & (present.number == 0)
        rescaled = choose(is_warm, self._keeping_multipliers(rescaled, point), rescaled)
        start = choose(
            first & jnp.logical_not(is_warm), self._off_bounds(present, point.x), point.x
        )
        collapses = outdated & ~first & ~progress.outgrown
        following = choose(collapses, self._from_zero(rescaled, point), (rescaled, start))
        following = choose(
            rescales, following, (self._going_on(present, ending, progress), point.x)
        )
        goes_back = progress.ran_away & ~first
        following = choose(goes_back, (self._going_back(present), present.start), following)
        return *following, ~rescales & ~goes_back

    def _keeping_multipliers(self, following: Round, point: Point) -> Round:
        """The round whose update leaves the point's multipliers as they are, if its gaps are met.

        A start that is a solution then ends the solve. The penalty would otherwise magnify what is
        left of its gaps into a gradient.
        """
        multipliers, penalties = following.dual
        gaps = self.constraints.gaps(point.terms.c, following.dual)[1]
        are_met = jnp.all(abs(gaps) <= self.optimality(following).allowed_gaps(lenient=False))
        shifted = jnp.where(are_met, multipliers + penalties * gaps, multipliers)
        return following._replace(dual=Dual(shifted, penalties))

    def _going_on(self, present: Round, ending: Ending, progress: _Progress) -> Round:
        """The round after one whose scales still hold."""
        point, ratio, negligible = ending.point, progress.ratio, progress.negligible
        allowed = self.optimality(present).allowed_gaps(lenient=True)
        too_wide = self._gaps(present, point.terms.c) > allowed
        unsettled = progress.met & ending.stationary & ~progress.accuracy.settled
        too_soft = (ratio > self.pace.wanted_ratio) & (too_wide.any() | unsettled)
        # A feasible round that fails is put down to the rounding error that the penalty magnifies.
        too_stiff = negligible & ~progress.solved
        too_stiff |= unsettled & progress.accuracy.noisy
        too_stiff |= progress.met & ~ending.stationary & present.penalty.is_stiff(present.survey)
        # The gaps may be as they were only because the round has ended after a step or two.
        unchanged = abs(ratio - 1) < UNCHANGED
        thorough = (point.norm <= UNCHANGED * present.first_norm) & ~negligible
        growth = jnp.where(unchanged & (present.stalls == 0), 1, GROWTH)
        growth = jnp.where(unchanged & thorough, GROWTH**2, growth)
        factor = jnp.where(too_stiff, 1 / GROWTH, jnp.where(too_soft, growth, 1))
        penalty = present.penalty.times(factor)
        penalty = penalty.rescaled(present.survey.rows.own, too_soft & too_wide & ~negligible)
        return self._from_point(present, point, penalty)._replace(
            caution=jnp.where(too_stiff, jnp.maximum(present.caution / GROWTH, 1), present.caution),
            last_gap=penalty.distance(progress.update),
            stalls=jnp.where(ratio > STALLED_RATIO, present.stalls + 1, 0),
            failures=present.failures + too_stiff.astype(jnp.int32),
        )

    def _caution(self, present: Round, point: Point) -> Scalar:
        """`Round.caution` after x has outgrown a round.

        A fresh penalty is softer for a larger x. Unless f has a minimum ahead, x could then grow
        for ever just beside the feasible set.
        """
        violation = present.penalty.distance(self.constraints.violations(point.terms.c))
        capped = jnp.isfinite(present.largest_scales).any()
        slips = (violation > present.start_violation) & ~self.optimality(present).is_feasible(point)
        rises = slips & (present.caution < MOST_CAUTION) & ~capped
        raised = jnp.where(rises, GROWTH, 1) * present.caution
        # Out of range, it only remains to find a feasible point there or to turn back.
        out_of_range = failure.is_out_of_range(self.problem, point.x, point.terms)
        usual = jnp.where(present.survey.convex, 1, raised)
        return jnp.where(out_of_range, GROWTH**2 * present.caution, usual)

    def _going_back(self, present: Round) -> Round:
        """The same round again with a larger penalty, after it has run away."""
        penalty = present.penalty.times(GROWTH)
        return present._replace(
            dual=present.dual._replace(penalties=penalty.of_rows()),
            penalty=penalty,
            runaways=present.runaways + 1,
        )

    def _from_point(self, present: Round, point: Point, penalty: Penalty) -> Round:
        violation = penalty.distance(self.constraints.violations(point.terms.c))
        dual = Dual(point.multipliers, penalty.of_rows())
        return present._replace(
            dual=dual, penalty=penalty, start=point.x, start_violation=violation
        )

    def _out_of_trap(
        self, present: Round, ending: Ending, best: Point, cornered: Scalar
    ) -> tuple[Round, Vector]:
        """A first round that is more cautious, and its start.

        Only a trap in which the violation is stationary, or `cornered`, is a claim to refute.
        """
        problem, point, space = self.problem, ending.point, self.problem.space
        trap = Trap(problem, self.constraints, point.x, point.terms.c, present.penalty.row_scales)
        start = geometry_of(problem).project(problem.x0)
        # The start itself may be the trap, or lie on a line of symmetry with it.
        beside = scales.moved_inwards(
            problem, start, RETRY_MOVE, scales.first_units(problem), present.number
        )
        reach = space.max_norm(present.survey.units) / space.max_norm(ending.pull)
        downhill = vectors.scale(jnp.where(reach < jnp.inf, reach, 0), ending.pull)
        at_start = self.constraints(start)
        crossing, found = trap.way_out(beside, downhill, at_start)
        refuted = found | trap.is_refuted_by(at_start)
        refuted |= trap.is_refuted_by(best.terms.c)
        inside = ~found & (present.traps == 0) & (problem.box is not None)
        x = choose(found, crossing, drawn_in(problem, inside).inside(beside))
        following = self.first(x)._replace(
            caution=jnp.where(
                present.traps == 0, jnp.where(found, 1, GROWTH**2), GROWTH**2 * present.caution
            ),
            traps=present.traps + 1,
            inside=inside,
            refuted=present.refuted | (refuted & cornered & ~present.inside),
        )
        return following._replace(survey=following.survey._replace(rows=present.survey.rows)), x

    def _from_zero(self, following: Round, point: Point) -> tuple[Round, Vector]:
        """The round and its start, which is at zero if all unknowns that matter seem to tend there.

        Their scales would otherwise shrink with them for ever, so that no test is passed.
        """
        problem, survey = self.problem, following.survey
        x = scales.zeroed(problem, point.x, scales.FLOOR, scales.first_units(problem))
        allowed = self.optimality(following).allowed_gaps(lenient=False)
        suits = jnp.all(self.constraints.violations(self.constraints(x)) <= allowed)
        suits &= problem.space.max_norm(vectors.products(x, point.terms.g)) == 0
        # Unless f is nearly linear, its slope tends to zero too, and so do the multipliers.
        vanish = suits & (survey.curvature > scales.FLOOR * survey.slope)
        dual = following.dual._replace(multipliers=jnp.where(vanish, 0, following.dual.multipliers))
        return following._replace(dual=dual), choose(suits, x, point.x)

    def _off_bounds(self, present: Round, x: Vector) -> Vector:
        if self.problem.box is None:
            return x

        def inside(v: jax.Array, unit: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            if jnp.iscomplexobj(v):
                return v
            move = OFF_BOUNDS * jnp.minimum(unit, high - low)
            return jnp.where(v <= low, v + move, jnp.where(v >= high, v - move, v))

        return blockwise(inside, x, present.penalty.units, *self.problem.box)
