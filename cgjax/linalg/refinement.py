"""Iterative refinement of a Krylov solve, until each equation holds on its own scale.

The norm of a residual is that of its largest rows, so a stiff unknown would hide a soft one. The
measure here is the componentwise backward error, max |b − A·x|ᵢ / (|A|·|x| + |b|)ᵢ (Oettli and
Prager, 1964), which no change of units alters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Operator, Scalar, Vector, blockwise, choose, times
from cgjax.linalg import cg, gcr, minres
from cgjax.linalg.equilibration import Scaling, reciprocal, weigh
from cgjax.linalg.sampling import row_sizes

# At most this many Krylov solves are made for one right-hand side.
MAX_ROUNDS = 5


class System(NamedTuple):
    """A matrix A, with what helps to invert it.

    Attributes:
        multiply: The product with A.
        precondition: The product with an approximation of A⁻¹, if there is one.
        scaling: The scales that equilibrate A.
        symmetric: Whether A is symmetric, so that CG can take the place of GCR.
        indefinite: Whether a symmetric A has eigenvalues of both signs, which calls for MINRES.
    """

    multiply: Operator
    precondition: Operator | None
    scaling: Scaling
    symmetric: bool
    indefinite: bool = False

    def solve_scaled(self, space: Space, b: Vector, tolerance: Number) -> Vector:
        """One Krylov solve with the scaled matrix, until the residual's length is `tolerance`."""
        unscale = Scaling(reciprocal(self.scaling.columns), reciprocal(self.scaling.rows))
        precondition = self.precondition and unscale.apply(self.precondition)
        krylov = cg.solve if self.symmetric else gcr.solve
        max_products = min(1000 + 10 * space.size, 200_000)
        multiply = self.scaling.apply(self.multiply)
        if self.indefinite:
            return minres.solve(space, multiply, b, tolerance, max_products)
        return krylov(space, multiply, b, precondition, tolerance, max_products)


class _Round(NamedTuple):
    """The outcome of a round of refinement, in the units of the scaled matrix.

    Attributes:
        y: The solution so far.
        error: Its backward error.
        unmet: The residual in the rows that miss the goal, and zero in the others.
        unmet_norm: The length of `unmet`.
        number: The number of rounds so far, or `MAX_ROUNDS` once another would not help.
    """

    y: Vector
    error: Scalar
    unmet: Vector
    unmet_norm: Scalar
    number: Scalar


def solve(space: Space, system: System, b: Vector, goal: Number) -> tuple[Vector, Scalar]:
    """A⁻¹b and its backward error, which is at most `goal` if that can be had.

    Rows and columns that are empty are left out.
    """
    rows, columns = system.scaling
    multiply, scaled_b = system.scaling.apply(system.multiply), weigh(rows, b)

    def floor(y: Vector) -> Vector:
        # Where x and b both vanish, a row is measured against their largest entries instead
        # (Arioli, Demmel and Duff, 1989), in whichever units make that strictest.
        x_max, b_max, y_max = map(space.max_norm, (weigh(columns, y), b, y))
        return blockwise(
            lambda r, c: jnp.minimum(times(b_max, r), times(x_max, c)).clip(
                max=y_max.astype(r.dtype)
            ),
            rows,
            reciprocal(columns),
        )

    def refine(old: _Round) -> _Round:
        unit = vectors.scale(1 / old.unmet_norm, old.unmet)
        correction = system.solve_scaled(space, unit, space.eps**0.8)
        y = vectors.add_scaled(old.y, old.unmet_norm, correction)
        r, least = vectors.subtract(scaled_b, multiply(y)), floor(y)
        terms = blockwise(lambda s, v: s + jnp.abs(v), row_sizes(space, multiply, y), scaled_b)
        error = space.max_norm(weigh(reciprocal(blockwise(jnp.add, terms, least)), r))
        # Rows that hold are left out of the next round, or their rounding would swamp the rest.
        # The floor excuses a small entry that cannot be had, but is no reason not to try.
        allowed = vectors.scale(goal, vectors.add_scaled(terms, space.eps**2, least))
        unmet = blockwise(lambda v, most: jnp.where(jnp.abs(v) <= most, 0, v), r, allowed)
        norm = space.length(unmet)
        number = jnp.where(norm < old.unmet_norm / 2, old.number + 1, MAX_ROUNDS)
        no_worse = (error <= jnp.maximum(old.error, goal)) & jnp.isfinite(norm)
        new = _Round(y, error, unmet, norm, number)
        return choose(no_worse, new, old._replace(number=jnp.int32(MAX_ROUNDS)))

    norm = space.length(scaled_b)
    error = space.scalar(jnp.where(norm == 0, 0, jnp.finfo(space.dtype).max))
    first = _Round(vectors.zeros_like(b), error, scaled_b, norm, jnp.int32(0))
    last = jax.lax.while_loop(
        lambda state: (state.unmet_norm > 0) & (state.number < MAX_ROUNDS),
        refine,
        manual_axes.vary(first, space.separate_axes),
    )
    return weigh(columns, last.y), last.error
