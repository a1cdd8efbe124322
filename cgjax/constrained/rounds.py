"""From one round to the next: new multipliers and penalties, ways out of trouble, and the end.

Row i has the penalty ρ/sᵢ², where its scale sᵢ is how much it changes when the unknowns move by
their units. A gap divided by sᵢ is thus a distance in x, whatever the units of the row. The one
number ρ starts from the scale of f, and grows when the gaps shrink too slowly (Birgin and Martínez,
2014). The first round takes no step. It only evaluates the start, to find these scales.

None of this decides whether a point is a solution; `optimality.py` does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.constrained.lagrangian import Lagrangian
from cgjax.constrained.optimality import Optimality, Point
from cgjax.core import vectors
from cgjax.core.branching import update_if
from cgjax.core.constraints import Constraints, Dual
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, first_of
from cgjax.termination.failure import RUNAWAY

# The scales of the rows come from moves by this fraction of the units. Shorter moves would give a
# row whose gradient happens to vanish at the start a tiny scale, and so a huge penalty.
SCALING_MOVE = 0.1
# The scale of a row is at least this fraction of its distance from its nearer limit.
LEAST_ROW_SCALE = 1e-4
# The scale of f is at least this fraction of |f|, as the start may be a minimum of f alone.
LEAST_VALUE_SCALE = 1e-3
# ρ starts at this multiple of the scale of f, and lower if the start is far from feasible.
FIRST_PENALTY = 10.0
# The start is moved off its bounds by this fraction of its size. On a bound, a symmetry or a factor
# of zero often hides every way to improve. IPOPT does the same (Wächter and Biegler, 2006).
OFF_BOUNDS = 0.01
# A round ends once its gradient is at most this fraction of what the next change of multipliers
# will add to it (after Eckstein and Silva, 2013).
SHARE_OF_UPDATE = 0.03
# Its gradient must also have fallen to this fraction of what it was when the round began.
SHARE_OF_FIRST = 0.1
# ρ grows unless a round shrinks the largest gap to this fraction of what it was.
WANTED_RATIO = 0.5
# It grows by this factor, or by its square if the gap has changed by less than `UNCHANGED`.
GROWTH = 10.0
UNCHANGED = 0.01
# A round has stalled if the largest gap is still above this fraction of what it was.
STALLED_RATIO = 0.9
# The constraints count as infeasible after this many stalled rounds, if f no longer matters.
STALLS_TO_GIVE_UP = 5
# In any case, a solve ends after this many stalled rounds in a row, or this many rounds in all.
MOST_STALLS, MOST_ROUNDS = 12, 200
# A round has run away once the violation is this many times what it was, and this many units.
RUNAWAY_VIOLATION = 100.0
# A solve ends after this many rounds that ran away, or that failed although they were feasible.
MOST_SETBACKS = 8
# A point that seems infeasible may be a saddle, as x = 0 is for ‖x‖ = 1. So the solve starts once
# more, from a point that is this fraction of the units away.
RETRY_MOVE = 0.1


class Round(NamedTuple):
    """The subproblem of the present round, and what the solve remembers of the earlier ones.

    Attributes:
        dual: The multipliers and penalties of the subproblem.
        penalty: The number ρ, which is 0 in a first round.
        row_scales: The scales sᵢ.
        row_sizes: The latest measurement of `Optimality.row_sizes`.
        start: The point to go back to if the round runs away.
        start_violation: The largest violation there, in units.
        first_norm: The norm of the round's first gradient, or inf before that is known.
        last_gap: The largest gap, in units, at the end of the previous round.
        lenient: Whether the gaps have stopped shrinking at a size that may be due to rounding.
        number: The number of rounds so far.
        stalls: The number of stalled rounds in a row.
        setbacks: The number of rounds that ran away, or failed although they were feasible.
        retried: Whether the solve has started once more from a moved point.
    """

    dual: Dual
    penalty: Scalar
    row_scales: jax.Array
    row_sizes: jax.Array
    start: Vector
    start_violation: Scalar
    first_norm: Scalar
    last_gap: Scalar
    lenient: Scalar
    number: Scalar
    stalls: Scalar
    setbacks: Scalar
    retried: Scalar

    @property
    def is_first(self) -> Scalar:
        """Whether the round only evaluates its start."""
        return self.penalty == 0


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
        dual = Dual(rows, rows + jnp.finfo(space.dtype).tiny)
        return Round(dual, zero, rows + 1, rows, x, inf, inf, inf, no, count, count, count, no)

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
        added = jnp.max(abs(update) * present.row_scales) / unit
        goal = jnp.fmin(SHARE_OF_UPDATE * added, SHARE_OF_FIRST * present.first_norm)
        allowed = self.optimality(present).allowed_gaps(present.lenient)
        return jnp.where(jnp.all(self._gaps(present, c) <= allowed), 0, goal)

    def has_run_away(self, present: Round, x: Vector, c: jax.Array) -> Scalar:
        """Whether an iterate shows that f falls faster than the penalty rises."""
        space = self.problem.space
        most = RUNAWAY_VIOLATION * jnp.maximum(present.start_violation, 1)
        too_far = space.max_norm(x) > RUNAWAY * jnp.maximum(space.max_norm(present.start), 1)
        return too_far | (self._violation(c, present.row_scales) > most)

    def after(self, present: Round, ending: Ending) -> Sequel:
        """The next round, or the status with which to end."""
        point, first = ending.point, present.is_first
        update = point.multipliers - present.dual.multipliers
        # Unlike the gaps themselves, this also counts a row whose multiplier has just been dropped.
        gap = jnp.max(abs(update) / present.dual.penalties / present.row_scales)
        ratio = gap / present.last_gap
        solved = (ending.status == Status.CONVERGED.value) & (
            ending.stationary | ~ending.probe_passed
        )
        wanted = first | ending.stationary | ~solved | (ratio > WANTED_RATIO)
        present = present._replace(row_sizes=self._row_sizes(present, point, wanted))

        optimality, gaps = self.optimality(present), self._gaps(present, point.terms.c)
        close = jnp.all(gaps <= optimality.negligible_gaps()) & ~ending.ran_away
        lenient = present.lenient | (close & (~solved | (ratio > WANTED_RATIO)))
        met = jnp.all(gaps <= optimality.allowed_gaps(lenient))
        # A feasible round that fails is put down to the rounding error that the penalty magnifies.
        too_stiff, stalled = close & ~solved, ratio > STALLED_RATIO
        factor = jnp.where(abs(ratio - 1) < UNCHANGED, GROWTH**2, GROWTH)
        acceptable = jnp.all(gaps <= optimality.allowed_gaps(lenient=True))
        factor = jnp.where((ratio > WANTED_RATIO) & ~acceptable, factor, 1)
        going_on = self._with_penalty(present, jnp.where(too_stiff, 1 / GROWTH, factor), point)
        going_on = going_on._replace(
            last_gap=gap,
            lenient=lenient,
            stalls=jnp.where(stalled, present.stalls + 1, 0),
            setbacks=present.setbacks + too_stiff.astype(jnp.int32),
        )
        going_back = self._with_penalty(present, GROWTH, None)._replace(
            setbacks=present.setbacks + 1
        )
        following = choose(ending.ran_away, going_back, going_on)

        infeasible = ~close & (following.stalls >= STALLS_TO_GIVE_UP) & ~ending.ran_away
        infeasible &= self._ignores_f(present, point) | (following.stalls >= MOST_STALLS)
        exhausted = (following.setbacks >= MOST_SETBACKS) | (following.stalls >= MOST_STALLS)
        exhausted |= present.number >= MOST_ROUNDS
        status = first_of(
            (first, Status.RUNNING),
            (met & ending.stationary, Status.CONVERGED),
            (infeasible & present.retried, Status.INFEASIBLE),
            (infeasible | ~exhausted, Status.RUNNING),
            (ending.ran_away, Status.UNBOUNDED),
            (ending.status == Status.LINE_SEARCH_FAILED.value, Status.LINE_SEARCH_FAILED),
            (close, Status.PRECISION_LOSS),
            otherwise=Status.STALLED,
        )
        following = choose(infeasible, self._retry(present, point.x), following)
        following = choose(first, self._second(present, point), following)
        following = following._replace(
            first_norm=jnp.full_like(gap, jnp.inf), number=present.number + 1
        )
        x = choose(first, self._off_bounds(point.x), following.start)
        return Sequel(following, x, solved & ~(first | ending.ran_away | infeasible), status)

    def _gaps(self, present: Round, c: jax.Array) -> jax.Array:
        return abs(self.constraints.gaps(c, present.dual)[1])

    def _violation(self, c: jax.Array, row_scales: jax.Array) -> Scalar:
        return jnp.max(self.constraints.violations(c) / row_scales)

    def _value_scale(self, point: Point) -> Scalar:
        """About how much f changes when the unknowns move by their units."""
        units = scales.units(self.problem, point.x)
        changes = blockwise(vectors.times, units, point.terms.g)
        # An infinite slope, as of √x at a bound, says nothing of the scale.
        return self.problem.space.length(
            blockwise(lambda v: jnp.where(jnp.isfinite(v), v, 0), changes)
        )

    def _row_sizes(self, present: Round, point: Point, wanted: Scalar) -> jax.Array:
        """The sizes of the rows, measured at the point if `wanted`. That takes several calls of c.

        A first round measures over longer moves, as its result is to be the rows' scales too.
        """
        problem, first, x = self.problem, present.is_first, point.x
        fraction = problem.space.scalar(
            jnp.where(first, SCALING_MOVE, problem.space.resolution**0.5)
        )
        lengths = choose(first, scales.units(problem, x), scales.sizes(problem, x))

        def measure(_: jax.Array) -> jax.Array:
            return scales.row_changes(problem, x, point.terms.c, fraction, lengths)

        return update_if(wanted, measure, present.row_sizes)

    def _second(self, present: Round, point: Point) -> Round:
        """The round after a first one, with the scales found at its point."""
        c, lower, upper = point.terms.c, self.constraints.lower, self.constraints.upper
        distances = jnp.minimum(abs(c - lower), abs(c - upper))
        least = LEAST_ROW_SCALE * jnp.where(jnp.isfinite(distances), distances, 0)
        row_scales = jnp.maximum(present.row_sizes, least)
        row_scales = jnp.where(row_scales > 0, row_scales, 1)
        of_f = jnp.maximum(self._value_scale(point), LEAST_VALUE_SCALE * abs(point.terms.value))
        violation = self._violation(c, row_scales)
        penalty = FIRST_PENALTY * jnp.where(of_f > 0, of_f, 1) / jnp.maximum(violation, 1)
        scaled = present._replace(penalty=penalty, row_scales=row_scales, start_violation=violation)
        return self._with_penalty(scaled, 1.0, None)

    def _with_penalty(self, present: Round, factor: Scalar | float, point: Point | None) -> Round:
        """A round with `factor` times the penalty, from the point or else from the same start."""
        penalty, limits = factor * present.penalty, jnp.finfo(self.problem.space.dtype)
        penalties = jnp.clip(
            penalty / present.row_scales / present.row_scales, limits.tiny, limits.max
        )
        if point is None:
            return present._replace(
                dual=present.dual._replace(penalties=penalties), penalty=penalty
            )
        return present._replace(
            dual=Dual(point.multipliers, penalties),
            penalty=penalty,
            start=point.x,
            start_violation=self._violation(point.terms.c, present.row_scales),
        )

    def _ignores_f(self, present: Round, point: Point) -> Scalar:
        """Whether the constraints pull so hard that a larger penalty would change nothing."""
        pull = jnp.max(abs(point.multipliers) * present.row_scales)
        return self._value_scale(point) <= self.problem.space.eps**0.5 * pull

    def _retry(self, present: Round, x: Vector) -> Round:
        fraction, units = self.problem.space.scalar(RETRY_MOVE), scales.units(self.problem, x)
        fresh = self.first(scales.moved(self.problem, x, fraction, units, present.number))
        return fresh._replace(row_sizes=present.row_sizes, retried=jnp.bool(True))

    def _off_bounds(self, x: Vector) -> Vector:
        if self.problem.box is None:
            return x
        largest = self.problem.space.max_norm(x)
        least = jnp.where(largest > 0, jnp.minimum(largest, 1), 1)

        def inside(v: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            if jnp.iscomplexobj(v):
                return v
            move = OFF_BOUNDS * jnp.minimum(jnp.maximum(abs(v), least.astype(v.dtype)), high - low)
            return jnp.where(v <= low, v + move, jnp.where(v >= high, v - move, v))

        return blockwise(inside, x, *self.problem.box)
