"""The linear solves of polishing and of the checks, made in turn by one copy of the solver.

A singular system can still be solved for some right-hand sides, such as zero, but not for a random
one. The size of that solution estimates the condition (Kenney and Laub, 1994). One random vector
may miss the direction of least curvature, so several are tried.

With constraints, these trials are repeated with 1 added to the scaled Hessian in x. That makes it
positive along the constraints, so the matrix is then singular only if their gradients are dependent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.implicit.local import LocalProblem
from cgjax.linalg import refinement
from cgjax.linalg.equilibration import Scaling, reciprocal, weigh
from cgjax.linalg.refinement import Request

# The solves, in order: the step of polishing, the exact Newton step, and the random trials.
DAMPED_STEP, EXACT_STEP, FIRST_TRIAL = range(3)
# Up to this many unknowns, the condition is estimated from four trials instead of two.
SMALL_SIZE = 32


class Solves(NamedTuple):
    """The solutions, stacked along a first axis, their backward errors, and the scaling used."""

    solutions: Vector
    errors: jax.Array
    scaling: Scaling

    @classmethod
    def blank(cls, space: Space, like: Vector, constrained: bool) -> "Solves":
        """Zeros of the right shapes."""
        count = FIRST_TRIAL + _trials(space) * (2 if constrained else 1)
        zeros = vectors.zeros_like(vectors.magnitudes(like))
        errors = jnp.zeros(count, space.dtype)
        return cls(vectors.stacked_zeros(count, like), errors, Scaling(zeros, zeros))

    def solution(self, index: int) -> Vector:
        """The solution of one solve."""
        return blockwise(lambda stack: stack[index], self.solutions)

    def condition(self, space: Space, shifted: bool = False) -> tuple[Scalar, Scalar]:
        """The estimated condition of the scaled matrix, and whether it can be inverted."""
        first = FIRST_TRIAL + (_trials(space) if shifted else 0)
        trials = slice(first, first + _trials(space))
        largest = blockwise(lambda stack: jnp.abs(stack[trials]).max(0), self.solutions)
        condition = jnp.maximum(1, space.max_norm(weigh(reciprocal(self.scaling.columns), largest)))
        error = jnp.maximum(self.errors[trials].max(), space.eps)
        return condition, condition * error <= accuracy(space)


def accuracy(space: Space) -> float:
    """The largest estimated relative error that a derivative may have. Beyond it, it is NaN."""
    return 0.3 * space.eps**0.25


def damping(space: Space) -> float:
    """A shift of the scaled matrix that is below any eigenvalue that counts as invertible."""
    return space.eps**0.75


def solve_all(
    local: LocalProblem, scaling: Scaling, tolerance: Scalar, step: Scalar, checks: Scalar
) -> Solves:
    """The damped step to the relative `tolerance`, if `step`, and the other solves, if `checks`.

    A solve that is not asked for has a right-hand side of zero, and takes no product.
    """
    space, jacobian, zeros = local.space, local.free_jacobian, vectors.zeros_like(local.g)
    downhill, last_trial = vectors.scale(-1.0, local.free(local.g)), FIRST_TRIAL + _trials(space)

    no_shift, least_shift = space.scalar(0), space.scalar(damping(space))
    damped = Request(
        b=choose(step, downhill, zeros),
        goal=space.scalar(jnp.inf),
        tolerance=tolerance,
        shifts=(least_shift,) * len(zeros),
    )

    def solve(index: Scalar) -> tuple[Vector, Scalar]:
        b = choose(index < FIRST_TRIAL, downhill, local.random(reciprocal(scaling.rows), 8 + index))
        exact = Request.exact(space, choose(checks, b, zeros), max(space.eps**0.5, 4 * space.eps))
        shift_of_x = space.scalar(index >= last_trial)
        exact = exact._replace(shifts=(*[shift_of_x] * (len(b) - 1), no_shift))
        return refinement.solve(
            space, jacobian, scaling, choose(index == DAMPED_STEP, damped, exact)
        )

    count = last_trial + (_trials(space) if jacobian.indefinite else 0)
    return Solves(*jax.lax.map(solve, jnp.arange(count, dtype=jnp.int32)), scaling)


def _trials(space: Space) -> int:
    return 4 if space.size <= SMALL_SIZE else 2
