"""A diagonal estimate of the inverse Hessian, which learns the scale of each unknown."""

import jax
import jax.numpy as jnp

from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, real_product, times
from cgjax.descent.secant import Pair

SMALL_SIZE, LEAST_SPREAD = 100, 1.2


def learn(space: Space, diagonal: Vector, pair: Pair) -> tuple[Vector, Scalar]:
    y_terms = blockwise(lambda h, v: real_product(times(h, v), v), diagonal, pair.y)
    s_terms = blockwise(lambda h, v: real_product(times(1 / h, v), v), diagonal, pair.s)
    if space.size <= SMALL_SIZE:
        sums, uneven = space.reduce([y_terms, s_terms]), jnp.asarray(True)
    else:
        reciprocals = blockwise(jnp.reciprocal, diagonal)
        *sums, total, reciprocal_total = space.reduce([y_terms, s_terms, diagonal, reciprocals])
        uneven = total * reciprocal_total > LEAST_SPREAD * float(space.size) ** 2
    per_y, per_s = 1 / jnp.stack(sums)

    def update(h: jax.Array, y_term: jax.Array, s_term: jax.Array) -> jax.Array:
        change = 1 + times(per_y, y_term) - times(per_s, s_term)
        return times(pair.s_y * per_y, h) / jnp.maximum(change, space.eps**0.5)

    return blockwise(update, diagonal, y_terms, s_terms), uneven
