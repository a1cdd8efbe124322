"""When a residual is worth checking against rounding.

A check is due when a Newton step is negligible, when a short one gains nothing, when a stage
stalls after a great fall, and when the residual is exactly zero. These are only guesses at where a
check is worth its calls: the verdict is that of `rounding` alone.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import RootProblem
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.roots import rounding
from cgjax.roots.protocol import Point, StepReport, typical_size
from cgjax.roots.rounding import Check

# With `tol`, a check waits for this many short steps without a gain, as passing it means failure.
FUTILE_STEPS_WITH_TOL = 3
# A stage that stalls is checked only below this fraction of the first ‖F‖. Above it, a stall is
# seldom at a root.
FALL = 1e-3


class Schedule(NamedTuple):
    """The counts that space out checks. Each check of a negligible step delays the next more.

    Attributes:
        futile: The number of short Newton steps without a gain, since the last gain.
        checks: The number of checks that negligible steps have started.
        wait: How many more negligible steps must go by before one starts a check.
    """

    futile: Scalar
    checks: Scalar
    wait: Scalar


def needs_update(report: StepReport, new: Point) -> Scalar:
    """Whether `update` has anything to do."""
    return report.newton | report.gained | report.ended | (new.norm == 0)


def update(
    problem: RootProblem,
    old: Schedule,
    report: StepReport,
    last: Point,
    new: Point,
    best: Point,
    start: Point,
) -> tuple[Schedule, Check]:
    """Take in the step from `last` to `new`. The check that is returned is idle unless due."""
    exact, has_tol = new.norm == 0, problem.limits.tol is not None
    point = choose(report.accepted | exact, new, last)
    stalled = report.stalled & (point.norm < FALL * start.norm)
    # After a stall, x itself stands for the step, so that every small unknown counts as vanishing.
    step = choose(stalled, point.x, vectors.subtract(new.x, last.x))
    negligible, short, vanishing = _examine_step(problem, point.x, step)

    in_vain = report.newton & short & ~report.gained
    futile = jnp.where(report.gained | report.ended, 0, old.futile + in_vain.astype(jnp.int32))
    stuck = stalled | (in_vain & (futile == (FUTILE_STEPS_WITH_TOL if has_tol else 1)))
    settled = report.newton & negligible & (not has_tol)
    due = settled & (old.wait == 0)
    wait = jnp.where(due, old.checks, old.wait - settled.astype(jnp.int32))
    point = choose(_is_better_nearby(problem, best, point), best, point)
    check = rounding.begin(problem, point, vanishing, stuck, wanted=exact | stuck | due)
    return Schedule(futile, old.checks + due.astype(jnp.int32), wait), check


def _is_better_nearby(problem: RootProblem, best: Point, point: Point) -> Scalar:
    """Whether `best` is beside the point and no worse in any equation, and so the one to check.

    A better point far away may only be on a tail, like that of x·exp(−x²).
    """
    space = problem.space
    worse = blockwise(lambda a, b: abs(a) > abs(b), best.residual, point.residual)
    distance = space.max_norm(vectors.subtract(best.x, point.x))
    return (space.reduce([worse])[0] == 0) & (distance <= space.eps**0.25 * space.max_norm(point.x))


def _examine_step(problem: RootProblem, x: Vector, s: Vector) -> tuple[Scalar, Scalar, Vector]:
    """Whether the step s is negligible in every unknown, and whether it is short as a whole.

    Also marks the unknowns that tend to zero, against which no step is negligible.
    """
    space = problem.space
    least = 30 * space.resolution
    small = space.eps**0.25 * typical_size(problem, x)
    moving = blockwise(lambda v, step: (v != 0) & ~(abs(step) <= least * abs(v)), x, s)
    vanishing = blockwise(lambda v, m: m & (abs(v).astype(small.dtype) <= small), x, moving)
    negligible = space.reduce([blockwise(jnp.not_equal, moving, vanishing)])[0] == 0
    short = space.max_norm(s) <= 10 * space.eps**0.5 * rounding.floored_size(problem, x)
    return negligible, short, vanishing
