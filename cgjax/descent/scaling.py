"""A diagonal estimate of the inverse Hessian, which learns the scale of each unknown.

Each pair rescales it, and then replaces its inverse by the diagonal of that inverse's BFGS update
(Gilbert and Lemaréchal, 1989). That update is slow to change an entry whose share of the pair is
small, so each entry is also drawn towards sᵢ/yᵢ, which is exact where f is separable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, real_product, times
from cgjax.descent.secant import Pair

# A diagonal that keeps changing spoils conjugacy, which triples the steps on a Laplacian. So
# beyond small sizes it is used only once its arithmetic mean is well above its harmonic mean.
SMALL_SIZE, LEAST_SPREAD = 100, 1.2
PULL, SEPARABLE_PULL = 0.05, 0.5  # the second as far as all sᵢyᵢ are positive
NEGLIGIBLE_SHARE = 0.2  # of the mean share; sᵢ/yᵢ means little below it


class Scaling(NamedTuple):
    """The matrix is `diagonal` if that is `uneven`, and else `gamma` times the identity."""

    diagonal: Vector
    uneven: Scalar
    gamma: Scalar

    @classmethod
    def identity(cls, space: Space, x: Vector) -> "Scaling":
        """The matrix before the first pair."""
        ones = blockwise(lambda block: jnp.ones_like(block.real), x)
        return cls(ones, jnp.asarray(True), space.scalar(1))

    def apply(self, v: Vector) -> Vector:
        """The matrix times v."""
        entries = blockwise(
            lambda h: choose(self.uneven, h, self.gamma.astype(h.dtype)), self.diagonal
        )
        return blockwise(times, entries, v)

    def learn(self, space: Space, pair: Pair) -> "Scaling":
        """The matrix that has taken in a pair. `gamma` is not finite and positive if it cannot."""
        y_terms = blockwise(lambda h, v: real_product(times(h, v), v), self.diagonal, pair.y)
        s_terms = blockwise(lambda h, v: real_product(times(1 / h, v), v), self.diagonal, pair.s)
        sums = [y_terms, s_terms, vectors.magnitudes(vectors.products(pair.s, pair.y))]
        if space.size > SMALL_SIZE:
            reciprocals = blockwise(jnp.reciprocal, self.diagonal)
            sums += [vectors.products(pair.y, pair.y), self.diagonal, reciprocals]
        y_total, s_total, gross, *spread = space.reduce(sums)
        pull = PULL + SEPARABLE_PULL * (pair.s_y / gross) ** 16

        def update(h: jax.Array, y_term: jax.Array, s_term: jax.Array) -> jax.Array:
            y_share, s_share = times(1 / y_total, y_term), times(1 / s_total, s_term)
            excess = s_share - y_share
            drawn = 1 + times(pull, excess) / (s_share + y_share + NEGLIGIBLE_SHARE / space.size)
            return times(pair.s_y / y_total, h) * drawn / jnp.maximum(1 - excess, space.eps**0.5)

        diagonal = blockwise(update, self.diagonal, y_terms, s_terms)
        y_y, uneven = y_total, self.uneven
        if spread:
            y_y, uneven = spread[0], spread[1] * spread[2] > LEAST_SPREAD * float(space.size) ** 2
        in_range = jnp.isfinite(y_total + s_total + 1 / y_total + 1 / s_total)
        return Scaling(diagonal, uneven, jnp.where(in_range, pair.s_y / y_y, jnp.nan))
