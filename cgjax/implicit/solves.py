"""The linear solves of polishing and of the checks, made in turn by one copy of the solver.

A singular system can still be solved for some right-hand sides, such as zero, but not for a random
one. The size of that solution estimates the condition (Kenney and Laub, 1994). One random vector
may miss the direction of least curvature, so there are several such trials.

With constraints, trials that fail are repeated with 1 added to the scaled Hessian in x, so that a
flat f is no obstacle. The rows of the constraints can then be met if their gradients are
independent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.implicit.local import LocalProblem
from cgjax.linalg import refinement
from cgjax.linalg.equilibration import Scaling, reciprocal, weigh
from cgjax.linalg.refinement import Request

# The solves, in order: the step of polishing, the exact Newton step, and the trials.
DAMPED_STEP, EXACT_STEP, FIRST_TRIAL = range(3)
# Up to this many unknowns, there are four trials instead of two.
SMALL_SIZE = 32


class Findings(NamedTuple):
    """What the solves of the checks show of ∂g/∂x on the free unknowns.

    Attributes:
        step: The exact Newton step that remains.
        direction: The solution of a trial, whose scaled product with ∂g/∂x has entries near 1.
        condition: An estimate of a linear solve's relative error, divided by its backward error.
        nonsingular: Whether the trials were solved to `accuracy`.
        independent: Whether the gradients of any active constraints are linearly independent.
    """

    step: Vector
    direction: Vector
    condition: Scalar
    nonsingular: Scalar
    independent: Scalar


class _Trials(NamedTuple):
    """The estimate of the condition, and the largest backward error, of the trials so far."""

    condition: Scalar
    error: Scalar

    def are_solved(self, space: Space) -> Scalar:
        return self.condition * self.error <= accuracy(space)


def accuracy(space: Space) -> float:
    """The largest estimated relative error that a derivative may have. Beyond it, it is NaN."""
    return 0.3 * space.eps**0.25


def solve_all(
    local: LocalProblem, scaling: Scaling, damped: Request, checks: Scalar
) -> tuple[Vector, Findings]:
    """The solution of `damped`, and the findings. Unless `checks`, no product is spent on those."""
    space, jacobian = local.space, local.free_jacobian
    downhill, zeros = vectors.scale(-1.0, local.free(local.g)), vectors.zeros_like(local.g)
    trials = 4 if space.size <= SMALL_SIZE else 2
    first_shifted = FIRST_TRIAL + trials

    def solve(so_far: _Trials, index: Scalar) -> tuple[_Trials, tuple[Vector, Scalar]]:
        b = choose(index < FIRST_TRIAL, downhill, local.random(reciprocal(scaling.rows), 8 + index))
        is_wanted = checks & ~((index >= first_shifted) & so_far.are_solved(space))
        request = Request.exact(
            space, choose(is_wanted, b, zeros), max(space.eps**0.5, 4 * space.eps)
        )
        shifts_of_x = [space.scalar(index >= first_shifted)] * (len(b) - 1)
        request = request._replace(shifts=(*shifts_of_x, space.scalar(0)))
        request = choose(index == DAMPED_STEP, damped, request)
        x, error = refinement.solve(space, jacobian, scaling, request)
        size = space.max_norm(weigh(reciprocal(scaling.columns), x))
        worse = _Trials(jnp.maximum(so_far.condition, size), jnp.maximum(so_far.error, error))
        so_far = choose((index >= FIRST_TRIAL) & (index < first_shifted), worse, so_far)
        if not jacobian.indefinite:
            return so_far, (x, space.scalar(0))
        residual = weigh(scaling.rows, vectors.subtract(b, jacobian.multiply(x)))
        return so_far, (x, jnp.abs(residual[-1]).max())

    count = first_shifted + (trials if jacobian.indefinite else 0)
    first = manual_axes.vary(_Trials(space.scalar(1), space.scalar(space.eps)), space.separate_axes)
    solutions: Vector
    of_constraints: jax.Array
    found, (solutions, of_constraints) = jax.lax.scan(
        solve, first, jnp.arange(count, dtype=jnp.int32)
    )
    damped_step, step, direction = (tuple(stack[i] for stack in solutions) for i in range(3))
    nonsingular = found.are_solved(space)
    independent = nonsingular | (of_constraints[-trials:].max() <= accuracy(space))
    return damped_step, Findings(step, direction, found.condition, nonsingular, independent)
