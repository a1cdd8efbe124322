"""Keeps a minimisation without `tol` from ending in a valley that rounding hides.

Where curvatures differ by nearly 1/eps, the gradient can be at the level of rounding while f still
has far to fall. So a point that passes the precision test is put on probation, for longer the
worse the conditioning seen, and is a solution only if f then falls no further.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar
from cgjax.engine import precision
from cgjax.engine.precision import Checks, Finding
from cgjax.linesearch.interpolation import rounding
from cgjax.linesearch.protocol import LastStep, Line

# Probation lasts STEPS·√(condition·resolution) steps: none in float64 below a condition of 10⁷.
STEPS, MOST_STEPS = 700.0, 150.0
LEAST_CONDITION = 200.0  # assumed however round the steps were, as they may have missed a valley


class Probation(NamedTuple):
    """The schedule of checks, and what is needed to trust one."""

    checks: Checks
    least_curvature: Scalar  # along the steps so far
    value: Scalar  # at the last check that was passed; inf before
    lenient: Scalar  # whether noise has stopped progress, so that the next check asks less


def initial(problem: Problem) -> Probation | None:
    """The state at the start; None if there is a tolerance to go by."""
    checks, inf = precision.no_checks(problem), problem.space.scalar(jnp.inf)
    return None if checks is None else Probation(checks, inf, inf, jnp.asarray(False))


def after_step(probation: Probation, stepped: Scalar, line: Line, step: LastStep) -> Probation:
    """Note the curvature along a step on `line`."""
    curvature = (step.end_slope - step.slope) / (step.alpha * line.d_d)
    lower = stepped & (curvature > 0) & (curvature < probation.least_curvature)
    return probation._replace(
        least_curvature=jnp.where(lower, curvature, probation.least_curvature)
    )


def after_check(
    problem: Problem,
    probation: Probation,
    checked: Scalar,
    finding: Finding,
    line: Line,
    nit: Scalar,
) -> tuple[Probation, Scalar]:
    """The state after a pass that may have been a check, and whether the point is a solution."""
    space = problem.space
    # One unknown has no valleys, and a preconditioner is trusted to have levelled them.
    if not problem.has_value or space.size == 1 or problem.objective.precondition is not None:
        return probation._replace(checks=probation.checks.after(checked, nit)), finding.stationary
    condition = jnp.fmax(finding.curvature / probation.least_curvature, LEAST_CONDITION)
    steps = jnp.minimum(STEPS * jnp.sqrt(condition * precision.resolution(space)), MOST_STEPS)
    settled = probation.value - line.value <= finding.value_noise + rounding(line)
    wait = jnp.where(finding.stationary, steps, 0).astype(jnp.int32)
    after = probation._replace(
        checks=probation.checks.after(checked, nit + wait),
        value=jnp.where(finding.stationary, line.value, probation.value),
    )
    return after, finding.stationary & (settled | (steps < 2))
