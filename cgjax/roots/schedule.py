"""When a residual is worth checking against rounding."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar
from cgjax.roots.protocol import Report

FUTILE_STEPS_WITH_TOL = 3  # a check that is passed then ends in failure, so it is in no hurry


class Schedule(NamedTuple):
    """Each check that fails puts the next one off for longer."""

    futile: Scalar  # short Newton steps since the last gain
    checks: Scalar
    wait: Scalar


def update(
    problem: Problem, old: Schedule, report: Report, negligible: Scalar, short: Scalar
) -> tuple[Schedule, Scalar, Scalar]:
    """The schedule after a call, whether a check is due, and whether Newton steps are stuck."""
    has_tol = problem.limits.tol is not None
    in_vain = report.newton & short & ~report.gained
    futile = jnp.where(report.gained | report.ended, 0, old.futile + in_vain.astype(jnp.int32))
    stuck = in_vain & (futile == (FUTILE_STEPS_WITH_TOL if has_tol else 1))
    settled = report.newton & negligible & (not has_tol)
    due = settled & (old.wait == 0)
    checks = old.checks + due.astype(jnp.int32)
    wait = jnp.where(due, old.checks, old.wait - settled.astype(jnp.int32))
    return Schedule(futile, checks, wait), due | stuck, stuck
