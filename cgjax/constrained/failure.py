"""When to give up a round or a whole solve with constraints, and with which status."""

import jax.numpy as jnp

from cgjax.constrained.optimality import Point
from cgjax.constrained.penalty import value_scale
from cgjax.constrained.state import Ending, Round
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of
from cgjax.termination.failure import RUNAWAY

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


def has_run_away(problem: Problem, present: Round, iterate: Iterate) -> Scalar:
    """Whether an iterate shows that f falls faster than the penalty rises."""
    assert problem.constraints is not None
    size = problem.space.max_norm
    too_far = size(iterate.x) > RUNAWAY * jnp.maximum(size(present.start), 1)
    violation = present.penalty.distance(problem.constraints.violations(iterate.aux.c))
    too_violated = violation > RUNAWAY_VIOLATION * jnp.maximum(present.start_violation, 1)
    # An interpolated iterate holds the rows of its trial point, which may lie far beyond it.
    return too_far | (too_violated & ~iterate.estimated)


def is_exhausted(present: Round) -> Scalar:
    """Whether the solve has had too many rounds, or too many of a kind that gain nothing."""
    exhausted = (present.runaways >= MOST_RUNAWAYS) | (present.failures >= MOST_FAILURES)
    return exhausted | (present.stalls >= MOST_STALLS) | (present.number >= MOST_ROUNDS)


def seems_infeasible(problem: Problem, following: Round, point: Point) -> Scalar:
    """Whether the gaps stay as they are, although the constraints now far outweigh f."""
    pull = jnp.max(abs(point.multipliers) * following.penalty.row_scales)
    ignores_f = value_scale(problem, point) <= problem.space.eps**0.5 * pull
    return following.stalls >= jnp.where(ignores_f, STALLS_TO_GIVE_UP, MOST_STALLS)


def diagnosis(problem: Problem, following: Round, ending: Ending, negligible: Scalar) -> Scalar:
    """The status that best explains why the rounds have led nowhere."""
    space = problem.space
    start_size = jnp.maximum(space.max_norm(problem.x0), 1)
    far = space.eps * space.max_norm(ending.point.x) > LOST_START * start_size
    far |= ending.ran_away & (following.farthest > LEAST_GROWTH * start_size)
    return first_of(
        (far, Status.UNBOUNDED),
        (ending.status == Status.LINE_SEARCH_FAILED.value, Status.LINE_SEARCH_FAILED),
        (negligible, Status.PRECISION_LOSS),
        otherwise=Status.STALLED,
    )
