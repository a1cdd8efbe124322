"""Iterative refinement of a Krylov solve, until each equation holds on its own scale.

The norm of a residual is that of its largest rows, so a stiff unknown would hide a soft one. The
measure here is the componentwise backward error, max |b − A·x|ᵢ / (|A|·|x| + |b|)ᵢ (Oettli and
Prager, 1964), which no change of units alters.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Operator, Scalar, Vector, blockwise, choose
from cgjax.linalg import cg, gcr, minres
from cgjax.linalg.equilibration import Scaling, reciprocal, weigh
from cgjax.linalg.sampling import row_sizes
from cgjax.xla.sharing import kept_apart

# At most this many Krylov solves are made for one right-hand side.
MAX_ROUNDS = 5


@dataclasses.dataclass(frozen=True)
class Matrix:
    """A matrix A, known through its products with vectors.

    Attributes:
        multiply: The product with A.
        precondition: The product with an approximation of A⁻¹, if there is one.
        symmetric: Whether A is symmetric, so that CG can take the place of GCR.
        indefinite: Whether a symmetric A has eigenvalues of both signs, which calls for MINRES.
    """

    multiply: Operator
    precondition: Operator | None
    symmetric: bool
    indefinite: bool = False

    def shifted(self, scaling: Scaling, shifts: Vector) -> Operator:
        """The product with A, with a shift for each block added to its diagonal in scaled units."""
        units = reciprocal(scaling.rows)
        return lambda v: vectors.add(self.multiply(v), weigh(shifts, weigh(units, weigh(units, v))))


class Request(NamedTuple):
    """One system to solve. All are arrays, so that one compiled solver serves every request.

    Attributes:
        b: The right-hand side. If it is zero, the solve takes no product.
        goal: The backward error to reach. If it is infinite, the solve takes one round.
        tolerance: The fraction to which each round's Krylov solve reduces its residual.
        shifts: For each block, what to add to the diagonal of a symmetric matrix once it is scaled.
    """

    b: Vector
    goal: Scalar
    tolerance: Scalar
    shifts: Vector

    @classmethod
    def exact(cls, space: Space, b: Vector, goal: Number) -> "Request":
        """The request for A⁻¹b itself."""
        shifts = (space.scalar(0),) * len(b)
        return cls(b, space.scalar(goal), tolerance=space.scalar(space.eps**0.8), shifts=shifts)

    @classmethod
    def damped(cls, space: Space, b: Vector, tolerance: Number) -> "Request":
        """The request for one Krylov solve, whose answer a singular matrix does not blow up."""
        shifts = (space.scalar(damping(space)),) * len(b)
        return cls(b, space.scalar(jnp.inf), space.scalar(tolerance), shifts)


def damping(space: Space) -> float:
    """A shift of the scaled matrix that is below any eigenvalue that counts as invertible."""
    return space.eps**0.75


class _Round(NamedTuple):
    """The outcome of a round of refinement, in the units of the scaled matrix.

    Attributes:
        y: The solution so far.
        error: Its backward error.
        unmet: The residual in the rows that miss the goal, and zero in the others.
        norm: The largest entry of `unmet`.
        left: How many more rounds may follow. It is 0 once another would not help.
    """

    y: Vector
    error: Scalar
    unmet: Vector
    norm: Scalar
    left: Scalar


def solve(
    space: Space, matrix: Matrix, scaling: Scaling, request: Request
) -> tuple[Vector, Scalar]:
    """The solution and its backward error. Rows and columns that are empty are left out."""
    # XLA compiles equal operations only once, so no copy of this solver may be specialised.
    b, goal, tolerance, shifts = kept_apart(request)
    rows, columns = scaling
    shifted = matrix.shifted(scaling, shifts) if matrix.symmetric else matrix.multiply
    multiply = scaling.apply(shifted)
    unscale = Scaling(reciprocal(columns), reciprocal(rows))
    precondition = matrix.precondition and unscale.apply(matrix.precondition)
    scaled_b, b_max = weigh(rows, b), space.max_norm(b)

    def krylov(unit: Vector) -> Vector:
        limits = tolerance * jnp.sqrt(space.dot(unit, unit)), min(1000 + 10 * space.size, 200_000)
        if matrix.indefinite:
            return minres.solve(space, multiply, unit, precondition, *limits)
        return (cg if matrix.symmetric else gcr).solve(space, multiply, unit, precondition, *limits)

    def floor(y: Vector) -> Vector:
        # Where x and b both vanish, a row is measured against their largest entries instead
        # (Arioli, Demmel and Duff, 1989), in whichever units make that strictest.
        x_max, y_max = space.max_norm(weigh(columns, y)), space.max_norm(y)
        by_b, by_x = vectors.scale(b_max, rows), vectors.scale(x_max, unscale.rows)
        return blockwise(lambda u, v: jnp.minimum(u, v).clip(max=y_max.astype(u.dtype)), by_b, by_x)

    def refine(old: _Round) -> _Round:
        # The Krylov solve is for a largest entry of 1, so that no square overflows or vanishes.
        y = vectors.add_scaled(old.y, old.norm, krylov(vectors.scale(1 / old.norm, old.unmet)))
        r, least = vectors.subtract(scaled_b, multiply(y)), floor(y)
        terms = row_sizes(space, matrix.multiply, weigh(columns, y))
        terms = weigh(rows, vectors.add(terms, vectors.magnitudes(b)))
        error = space.max_norm(weigh(reciprocal(vectors.add(terms, least)), r))
        # Rows that hold are left out of the next round, or their rounding would swamp the rest.
        # The floor excuses a small entry that cannot be had, but is no reason not to try.
        allowed = vectors.scale(goal, vectors.add_scaled(terms, space.eps**2, least))
        unmet = blockwise(lambda v, most: jnp.where(jnp.abs(v) <= most, 0, v), r, allowed)
        norm = _largest(space, unmet)
        no_worse = (error <= jnp.maximum(old.error, goal)) & jnp.isfinite(error + norm)
        y, error = choose(no_worse, (y, error), (old.y, old.error))
        left = jnp.where(no_worse & (norm < old.norm / 2), old.left - 1, 0)
        return _Round(y=y, error=error, unmet=unmet, norm=norm, left=left)

    norm = _largest(space, scaled_b)
    error = space.scalar(jnp.where(norm == 0, 0, jnp.inf))
    first = _Round(vectors.zeros_like(b), error, scaled_b, norm, left=jnp.int32(MAX_ROUNDS))
    last = jax.lax.while_loop(
        lambda state: (state.norm > 0) & (state.left > 0),
        refine,
        manual_axes.vary(first, space.separate_axes),
    )
    return weigh(columns, last.y), last.error


def _largest(space: Space, v: Vector) -> Scalar:
    """‖v‖∞, or inf if v holds a NaN, which a maximum need not pass on."""
    return space.max_norm(blockwise(lambda b: jnp.where(jnp.isnan(b), jnp.inf, jnp.abs(b)), v))
