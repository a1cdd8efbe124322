"""The minimal residual method for symmetric indefinite systems (Paige and Saunders, 1975).

Lanczos's recurrence reduces A to a tridiagonal matrix, one column at a time. Givens rotations turn
that into a triangular one with three diagonals, so x can be updated from the last three directions.
With a positive definite preconditioner M, residuals are measured in the norm that M⁻¹ gives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Operator, Scalar, Vector, add_scaled, choose


class _Column(NamedTuple):
    """What later iterations need of one column.

    Attributes:
        v: Its Lanczos vector.
        d: The direction along which it moved x.
        cosine: The cosine of the rotation that removed its entry below the diagonal.
        sine: The sine of that rotation.
    """

    v: Vector
    d: Vector
    cosine: Scalar
    sine: Scalar


class _State(NamedTuple):
    """What one iteration hands to the next.

    Attributes:
        x: The solution so far.
        v: The next Lanczos vector.
        z: M⁻¹v, or None without a preconditioner.
        beta: The length that it had before it was normalised.
        last: The last column.
        earlier: The column before that.
        residual: The norm of b − A·x, with a sign.
        products: The number of products with A, or the limit on them after a breakdown.
    """

    x: Vector
    v: Vector
    z: Vector | None
    beta: Scalar
    last: _Column
    earlier: _Column
    residual: Scalar
    products: Scalar


def solve(
    space: Space,
    multiply: Operator,
    b: Vector,
    precondition: Operator | None,
    tolerance: Number,
    max_products: int,
) -> Vector:
    """Iterate on A·x = b until the residual's norm has fallen by the factor `tolerance`/‖b‖₂."""

    def normalised(v: Vector) -> tuple[Vector, Vector | None, Scalar]:
        z = precondition and precondition(v)
        length = jnp.sqrt(space.dot(v, z or v))
        factor = 1 / jnp.where(length > 0, length, 1)
        return vectors.scale(factor, v), z and vectors.scale(factor, z), length

    def iterate(state: _State) -> _State:
        x, v, z, beta, last, earlier, residual, products = state
        z = z or v
        image = add_scaled(multiply(z), -beta, last.v)
        alpha = space.dot(z, image)
        next_v, next_z, next_beta = normalised(add_scaled(image, -alpha, v))
        # The new column (beta, alpha, next_beta) goes through the two earlier rotations.
        far, turned = earlier.sine * beta, earlier.cosine * beta
        near, diagonal = (
            last.cosine * turned + last.sine * alpha,
            last.cosine * alpha - last.sine * turned,
        )
        pivot = jnp.hypot(diagonal, next_beta)
        # With a singular A, the pivot vanishes once all that can be solved for has been.
        breakdown = pivot <= space.eps * (abs(near) + abs(far))
        pivot = jnp.where(breakdown, 1, pivot)
        cosine, sine = diagonal / pivot, next_beta / pivot
        d = vectors.scale(1 / pivot, add_scaled(add_scaled(z, -near, last.d), -far, earlier.d))
        x = choose(breakdown, x, add_scaled(x, cosine * residual, d))
        products = jnp.where(breakdown, max_products, products + 1)
        return _State(
            x=x,
            v=next_v,
            z=next_z,
            beta=next_beta,
            last=_Column(v, d, cosine, sine),
            earlier=last,
            residual=-sine * residual,
            products=products,
        )

    zeros, zero, (v, z, length) = vectors.zeros_like(b), space.scalar(0), normalised(b)
    if precondition is not None:
        tolerance *= length / jnp.sqrt(space.dot(b, b))
    blank = _Column(zeros, zeros, space.scalar(1), zero)
    first = _State(
        x=zeros,
        v=v,
        z=z,
        beta=zero,
        last=blank,
        earlier=blank,
        residual=length,
        products=jnp.int32(0),
    )
    return jax.lax.while_loop(
        lambda state: (abs(state.residual) > tolerance) & (state.products < max_products),
        iterate,
        manual_axes.vary(first, space.separate_axes),
    ).x
