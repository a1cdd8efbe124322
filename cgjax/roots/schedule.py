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
from cgjax.roots.protocol import Point, Report
from cgjax.roots.rounding import Check

FUTILE_STEPS_WITH_TOL = 3  # a check that is passed then means failure, so it is in no hurry
FALL = 1e-3  # A stage that stalls with less of a fall than this is seldom at a root.


class Schedule(NamedTuple):
    """Each check of a negligible step puts off the next for longer."""

    futile: Scalar  # short Newton steps since the last gain
    checks: Scalar
    wait: Scalar


def is_concerned(report: Report, new: Point) -> Scalar:
    """Whether `update` has anything to do."""
    return report.newton | report.gained | report.ended | (new.norm == 0)


def update(
    problem: RootProblem,
    old: Schedule,
    report: Report,
    last: Point,
    new: Point,
    best: Point,
    start: Point,
) -> tuple[Schedule, Check]:
    """After a call at `new` from the iterate `last`. The check is idle unless one is due."""
    exact, has_tol = new.norm == 0, problem.limits.tol is not None
    point = choose(report.accepted | exact, new, last)
    stalled = report.stalled & (point.norm < FALL * start.norm)
    step = choose(stalled, point.x, vectors.subtract(new.x, last.x))  # any unknown may vanish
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
    worse = space.reduce([blockwise(lambda a, b: abs(a) > abs(b), best.f, point.f)])[0]
    distance = space.max_norm(vectors.subtract(best.x, point.x))
    return (worse == 0) & (distance <= space.eps**0.25 * space.max_norm(point.x))


def _examine_step(problem: RootProblem, x: Vector, s: Vector) -> tuple[Scalar, Scalar, Vector]:
    """Whether the step s is negligible in every unknown, and whether it is short as a whole.

    Also marks the unknowns that tend to zero, against which no step is negligible.
    """
    space = problem.space
    least = 30 * space.resolution
    small = space.eps**0.25 * jnp.maximum(space.max_norm(x), space.max_norm(problem.x0))
    moving = blockwise(lambda v, step: (v != 0) & ~(abs(step) <= least * abs(v)), x, s)
    vanishing = blockwise(lambda v, m: m & (abs(v).astype(small.dtype) <= small), x, moving)
    negligible = space.reduce([blockwise(jnp.not_equal, moving, vanishing)])[0] == 0
    short = space.max_norm(s) <= 10 * space.eps**0.5 * rounding.typical_size(problem, x)
    return negligible, short, vanishing
