"""Scales for the rows and columns of a matrix that take the units out of it.

This is Ruiz's iteration (2001), with the sizes of rows and columns estimated from products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, magnitudes
from cgjax.linalg.sampling import row_sizes

# Rows within this factor in size get one scale, as noisy scales would spoil a clustered spectrum.
SPREAD = 100.0
# At most this many sweeps are made. Each about halves the logarithm of the spread in size.
MAX_SWEEPS = 10


class Scaling(NamedTuple):
    """diag(rows)·A·diag(columns) has rows and columns of size near 1. Empty ones have scale 0."""

    rows: Vector
    columns: Vector

    def apply(self, multiply: Operator) -> Operator:
        """The product with the scaled matrix."""
        return lambda v: weigh(self.rows, multiply(weigh(self.columns, v)))

    def transposed(self) -> "Scaling":
        """The scaling of Aᵀ."""
        return Scaling(self.columns, self.rows)


def weigh(weights: Vector, v: Vector) -> Vector:
    """The product, entry by entry, of v with real weights."""
    return blockwise(lambda w, block: w.astype(block.dtype) * block, weights, v)


def reciprocal(weights: Vector) -> Vector:
    """1/w, or 0 where w is 0."""
    return blockwise(lambda w: (w != 0).astype(w.dtype) / jnp.where(w == 0, 1, w), weights)


def equilibrate(
    space: Space, multiply: Operator, transposed: Operator | None, like: Vector
) -> Scaling:
    """The scaling of A. Without `transposed`, A must be symmetric, and the scaled matrix is too."""
    ones = blockwise(jnp.ones_like, like)

    def rescale_rows(scaling: Scaling, multiply: Operator) -> tuple[Vector, Scalar]:
        sizes = weigh(scaling.rows, row_sizes(space, multiply, weigh(scaling.columns, ones)))
        largest, inverse_least = space.reduce(maxima=[sizes, reciprocal(sizes)])
        uneven = largest * inverse_least > SPREAD
        sizes = blockwise(lambda s: jnp.where(uneven | (s == 0), s, largest.astype(s.dtype)), sizes)
        return weigh(reciprocal(blockwise(jnp.sqrt, sizes)), scaling.rows), uneven

    def sweep(carry: tuple[Scaling, Scalar, Scalar]) -> tuple[Scaling, Scalar, Scalar]:
        scaling, _, count = carry
        rows, uneven = rescale_rows(scaling, multiply)
        if transposed is None:
            return Scaling(rows, rows), uneven, count + 1
        columns, uneven_columns = rescale_rows(scaling.transposed(), transposed)
        return Scaling(rows, columns), uneven | uneven_columns, count + 1

    first = Scaling(magnitudes(ones), magnitudes(ones)), jnp.asarray(True), jnp.int32(0)
    return jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < MAX_SWEEPS),
        sweep,
        manual_axes.vary(first, space.separate_axes),
    )[0]
