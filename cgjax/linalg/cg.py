"""Linear conjugate gradients (Hestenes and Stiefel, 1952)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Operator, Scalar, Vector


class _CGState(NamedTuple):
    """What one iteration hands to the next.

    Attributes:
        x: The solution so far.
        r: The residual b − A·x.
        d: The last search direction.
        r_z: rᵀz before the last step, where z is the preconditioned residual.
        r_r: rᵀr.
        products: The number of products with A, or the limit on them after a breakdown.
    """

    x: Vector
    r: Vector
    d: Vector
    r_z: Scalar
    r_r: Scalar
    products: Scalar


def solve(
    space: Space,
    multiply: Operator,
    b: Vector,
    precondition: Operator | None,
    tolerance: Number,
    max_products: int,
) -> Vector:
    """Iterate on A·x = b, for a symmetric A, until the recurrence has ‖b − A·x‖₂ ≤ `tolerance`."""

    def iterate(state: _CGState) -> _CGState:
        z = state.r if precondition is None else precondition(state.r)
        r_z = space.dot(state.r, z)
        d = vectors.add_scaled(z, r_z / state.r_z, state.d)
        image = multiply(d)
        curvature = space.dot(d, image)
        breakdown = (curvature == 0) | (r_z == 0)
        alpha = jnp.where(breakdown, 0, r_z) / jnp.where(breakdown, 1, curvature)
        r = vectors.add_scaled(state.r, -alpha, image)
        products = jnp.where(breakdown, max_products, state.products + 1)
        return _CGState(vectors.add_scaled(state.x, alpha, d), r, d, r_z, space.dot(r, r), products)

    zero = vectors.zeros_like(b)
    first = _CGState(zero, b, zero, space.scalar(1), space.dot(b, b), jnp.int32(0))
    return jax.lax.while_loop(
        lambda state: (state.r_r > tolerance**2) & (state.products < max_products),
        iterate,
        manual_axes.vary(first, space.separate_axes),
    ).x
