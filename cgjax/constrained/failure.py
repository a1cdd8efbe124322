"""When to give up a round or a whole solve with constraints, and with which status."""

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.constrained.lagrangian import Point, Terms
from cgjax.constrained.optimality import Optimality
from cgjax.constrained.state import Ending, Round
from cgjax.core import vectors
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, first_of

# The solve is trapped after this many stalled rounds, if the violation is stationary.
STALLS_TO_GIVE_UP = 5
# In any case, it is after this many stalled rounds in a row.
MOST_STALLS = 12
# It ends once it has been trapped this many times, or sooner if nothing has refuted a trap.
MOST_TRAPS = 5
# A solve with bounds also counts as trapped if x outgrows this many rounds before it is feasible.
MOST_OUTGROWTHS = 3
# No solve has more rounds than this.
MOST_ROUNDS = 200
# A round is cut short once the violation is this many times what it was, and this many units.
RUNAWAY_VIOLATION = 100.0
# A round that x has outgrown has run away already at this many.
GROWING_VIOLATION = 3.0
# A solve ends after this many rounds that ran away. Many are allowed, as a start where f is nearly
# flat gives a first penalty that is far too small.
MOST_RUNAWAYS = 20
# It also ends after this many rounds that failed although they were feasible.
MOST_FAILURES = 8
# A round goes on from a point in a valley this many times at most.
MOST_VALLEYS = 3
# The violation is stationary if it changes by less than this power of eps over the units.
FLATNESS = 0.35
# No unknown of a real problem is taken to be larger than this.
FARTHEST = 1e40
# Nor may it exceed this power of the type's largest number, which leaves room for its square.
SAFE_POWER = 0.42
# If the start is that large already, x must also have grown by this factor.
LEAST_GROWTH = 1e3


def has_strayed(problem: Problem, present: Round, x: Vector, c: jax.Array) -> Scalar:
    """Whether x, where the rows are c, is too far away for the round's penalty to suit it."""
    too_violated = _growth_of_violation(problem, present, c) > RUNAWAY_VIOLATION
    return too_violated | present.penalty.is_outgrown(problem, x)


def has_run_away(problem: Problem, present: Round, point: Point) -> Scalar:
    """Whether the last point of a round shows that f falls faster than the penalty rises."""
    outgrown = present.penalty.is_outgrown(problem, point.x)
    most = jnp.where(outgrown, GROWING_VIOLATION, RUNAWAY_VIOLATION)
    return _growth_of_violation(problem, present, point.terms.c) > most


def is_out_of_range(problem: Problem, x: Vector, terms: Terms) -> Scalar:
    """Whether x or −f is so large that the solve cannot follow it any further."""
    largest = min(float(jnp.finfo(block.dtype).max) for block in x)
    size = problem.space.max_norm
    too_far = size(x) > jnp.maximum(
        min(FARTHEST, largest**SAFE_POWER), LEAST_GROWTH * size(problem.x0)
    )
    return too_far | (terms.value < -(float(jnp.finfo(problem.space.dtype).max) ** 0.9))


def is_unbounded(optimality: Optimality, x: Vector, terms: Terms) -> Scalar:
    """Whether f has led the solve to a feasible point that is out of range."""
    feasible = jnp.all(optimality.constraints.violations(terms.c) <= optimality.negligible_gaps())
    return feasible & is_out_of_range(optimality.problem, x, terms)


def is_exhausted(present: Round) -> Scalar:
    """Whether the solve has had too many rounds, or too many of a kind that gain nothing."""
    exhausted = (present.runaways >= MOST_RUNAWAYS) | (present.failures >= MOST_FAILURES)
    exhausted |= present.traps >= MOST_TRAPS
    return exhausted | (present.stalls >= MOST_STALLS) | (present.number >= MOST_ROUNDS)


def is_trapped(optimality: Optimality, following: Round, cornered: Scalar, best: Point) -> Scalar:
    """Whether the rounds no longer lower the violation. `cornered` says that it is stationary."""
    trapped = following.stalls >= jnp.where(cornered, STALLS_TO_GIVE_UP, MOST_STALLS)
    if optimality.problem.box is None:
        return trapped
    # f may also lead x along a bound for ever, with the violation as it is.
    drifts = (following.outgrowths >= MOST_OUTGROWTHS) & ~optimality.is_feasible(best)
    return trapped | (drifts & (following.traps == 0))


def violation_is_stationary(problem: Problem, present: Round, ending: Ending) -> Scalar:
    """Whether the violations, weighted by the multipliers, hardly change over the units.

    If the constraints are convex, there is then no feasible point within very many units.
    """
    space, point, constraints = problem.space, ending.point, problem.constraints
    assert constraints is not None
    total = jnp.sum(abs(point.multipliers) * constraints.violations(point.terms.c))
    changes = vectors.magnitudes(scales.weighted(present.survey.units, ending.pull))
    return space.reduce([changes])[0] < space.eps**FLATNESS * total


def diagnosis(ending: Ending, negligible: Scalar) -> Scalar:
    """The status that best explains why the rounds have led nowhere."""
    return first_of(
        (negligible, Status.PRECISION_LOSS),
        (ending.status == Status.LINE_SEARCH_FAILED.value, Status.LINE_SEARCH_FAILED),
        otherwise=Status.STALLED,
    )


def _growth_of_violation(problem: Problem, present: Round, c: jax.Array) -> Scalar:
    assert problem.constraints is not None
    violation = present.penalty.distance(problem.constraints.violations(c))
    return violation / jnp.maximum(present.start_violation, 1)
