"""Linear conjugate gradients (Hestenes and Stiefel, 1952)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Operator, Scalar, Vector


class Recurrence(NamedTuple):
    """What one step of CG on A·x = b hands to the next.

    Attributes:
        x: The solution so far.
        r: The residual b − A·x.
        d: The last direction.
        r_z: rᵀz before the last step, where z is the preconditioned residual.
        products: The number of products with A.
        going: Whether to make another.
    """

    x: Vector
    r: Vector
    d: Vector
    r_z: Scalar
    products: Scalar
    going: Scalar

    @classmethod
    def first(cls, space: Space, b: Vector, going: Scalar) -> "Recurrence":
        """The state at x = 0."""
        zero = vectors.zeros_like(b)
        state = cls(x=zero, r=b, d=zero, r_z=space.scalar(1), products=jnp.int32(0), going=going)
        return manual_axes.vary(state, space.separate_axes)

    def turned(
        self, space: Space, z: Vector, multiply: Operator
    ) -> tuple["Recurrence", Vector, Scalar]:
        """The state with the next direction d, with A·d, and with the curvature dᵀAd."""
        r_z = space.dot(self.r, z)
        d = vectors.add_scaled(z, r_z / self.r_z, self.d)
        image = multiply(d)
        return self._replace(d=d, r_z=r_z, products=self.products + 1), image, space.dot(d, image)

    def moved(self, alpha: Scalar, image: Vector) -> "Recurrence":
        """The state after the step αd, where `image` is A·d."""
        x, r = vectors.add_scaled(self.x, alpha, self.d), vectors.add_scaled(self.r, -alpha, image)
        return self._replace(x=x, r=r)


def solve(
    space: Space,
    multiply: Operator,
    b: Vector,
    precondition: Operator | None,
    tolerance: Number,
    max_products: int,
) -> Vector:
    """Iterate on A·x = b, for a symmetric A, until the recurrence has ‖b − A·x‖₂ ≤ `tolerance`."""

    def iterate(state: Recurrence) -> Recurrence:
        z = state.r if precondition is None else precondition(state.r)
        state, image, curvature = state.turned(space, z, multiply)
        breakdown = (curvature == 0) | (state.r_z == 0)
        alpha = jnp.where(breakdown, 0, state.r_z) / jnp.where(breakdown, 1, curvature)
        state = state.moved(alpha, image)
        is_unsolved = space.dot(state.r, state.r) > tolerance**2
        return state._replace(going=is_unsolved & ~breakdown & (state.products < max_products))

    first = Recurrence.first(space, b, going=space.dot(b, b) > tolerance**2)
    return jax.lax.while_loop(lambda state: state.going, iterate, first).x
