"""Cholesky's factorisation of a sparse matrix that has been ordered as a band with a border.

The band is cut into square blocks, so that it is block tridiagonal. The border holds the few
unknowns that are coupled to very many others:

    ⎡A₀          E₀⎤   ⎡L₀          ⎤
    ⎢B₁ A₁       E₁⎥ = ⎢C₁  L₁      ⎥ × its transpose
    ⎢   B₂ A₂    E₂⎥   ⎢    C₂  L₂  ⎥
    ⎣E₀ᵀE₁ᵀE₂ᵀ   D ⎦   ⎣F₀ᵀ F₁ᵀ F₂ᵀ L⎦

The blocks Lᵢ are stored as their inverses, so that a solve takes only products.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core.flat import multiply
from cgjax.core.vectors import Scalar


class BandShape(NamedTuple):
    """The number of `blocks` on the diagonal, their `width`, and the size of the `border`."""

    blocks: int
    width: int
    border: int

    @property
    def parts(self) -> list[tuple[int, ...]]:
        """The shapes of the stacks of A, B and E, and that of D."""
        blocks, width, border = self
        stacks = [(blocks, width, width), (blocks, width, width), (blocks, width, border)]
        return [*stacks, (border, border)]

    @property
    def starts(self) -> list[int]:
        """Where each of the `parts` begins in one flat array, and where the last one ends."""
        return [0, *itertools.accumulate(map(math.prod, self.parts))]


class Factor(NamedTuple):
    """The factor of a matrix. It is NaN if that is not positive definite.

    Attributes:
        inverses: The inverses of the Lᵢ.
        below: The Cᵢ, of which the first is zero.
        border: The Fᵢ.
        corner: The inverse of L.
    """

    inverses: jax.Array
    below: jax.Array
    border: jax.Array
    corner: jax.Array

    @property
    def exists(self) -> Scalar:
        """Whether the matrix was positive definite. A NaN spreads to all later blocks."""
        return jnp.isfinite(jnp.sum(self.inverses[-1]) + jnp.sum(self.corner))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Band:
    """Where the entries of a symmetric matrix lie in the band.

    A matrix is given as an array of its entries on and below the diagonal. The first are those of
    the diagonal itself, in the order of the unknowns.

    Attributes:
        positions: The row of each unknown. The rows that fill up the last block belong to none.
        unknowns: The unknown of each row, or any for a row that has none.
        rows: For each entry, the unknown of its row.
        columns: For each entry, the unknown of its column.
        places: For each entry, its index in the flat array of `BandShape.starts`.
    """

    positions: jax.Array
    unknowns: jax.Array
    rows: jax.Array
    columns: jax.Array
    places: jax.Array
    shape: BandShape = dataclasses.field(metadata={"static": True})

    def blank(self, dtype: Any) -> Factor:
        """Zeros in the form of a factor."""
        return Factor._make(jnp.zeros(shape, dtype) for shape in self.shape.parts)

    def on_free(self, entries: jax.Array, is_free: jax.Array) -> jax.Array:
        """The entries, with the identity in the rows and columns of unknowns that are not free."""
        is_kept = take(is_free, self.rows) & take(is_free, self.columns)
        return jnp.where(is_kept, entries, (self.rows == self.columns).astype(entries.dtype))

    def factor(self, entries: jax.Array) -> Factor:
        """The factor of the matrix with these entries."""
        (blocks, width, border), starts = self.shape, self.shape.starts
        stored = jnp.zeros_like(entries, shape=starts[-1])
        stored = stored.at[self.places].set(entries, unique_indices=True, mode="promise_in_bounds")
        parts = zip(jnp.split(stored, starts[1:-1]), self.shape.parts, strict=True)
        diagonal, below, edge, corner = (part.reshape(shape) for part, shape in parts)
        is_filler = jnp.arange(blocks * width) >= len(self.positions) - border
        fillers = is_filler.reshape(blocks, width, 1).astype(entries.dtype)
        diagonal += fillers * jnp.eye(width, dtype=entries.dtype)[None]

        def eliminate(last: jax.Array, row: tuple[jax.Array, jax.Array]) -> Any:
            coupling = multiply(row[1], last.T)
            inverse = _inverse_factor(row[0] - multiply(coupling, coupling.T))
            return inverse, (inverse, coupling)

        inverses, below = jax.lax.scan(eliminate, jnp.zeros_like(below[0]), (diagonal, below))[1]
        if border:
            edge = _forwards(inverses, below, edge)
            tall = edge.reshape(-1, border)
            corner = _inverse_factor(corner - multiply(tall.T, tall))
        return Factor(inverses, below, edge, corner)

    def solve(self, factor: Factor, b: jax.Array) -> jax.Array:
        """The solution of the factored system, for a flat right-hand side."""
        blocks, width, border = self.shape
        # A filler is coupled to no unknown, so its right-hand side does not matter.
        inner, outer = jnp.split(take(b, self.unknowns), [blocks * width])
        inner = _forwards(factor.inverses, factor.below, inner.reshape(blocks, width))
        if border:
            tall = factor.border.reshape(-1, border)
            outer = multiply(factor.corner, outer - multiply(inner.ravel(), tall))
            outer = multiply(outer, factor.corner)
            inner -= multiply(tall, outer).reshape(inner.shape)
        inner = _backwards(factor.inverses, factor.below, inner)
        return take(jnp.concatenate([inner.ravel(), outer]), self.positions)


def take(array: jax.Array, indices: Any) -> jax.Array:
    """The entries of a flat array at indices that are known to be in range."""
    return array.at[indices].get(mode="promise_in_bounds")


def _inverse_factor(block: jax.Array) -> jax.Array:
    """The inverse of Cholesky's factor of a block, of which only the lower triangle is read."""
    lower = jax.lax.linalg.cholesky(block, symmetrize_input=False)
    identity = jnp.eye(len(block), dtype=block.dtype) + jnp.zeros_like(block)
    return jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _forwards(inverses: jax.Array, below: jax.Array, b: jax.Array) -> jax.Array:
    """Forward substitution with the band, for a stack of vectors or of matrices."""

    def substitute(last: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        inverse, coupling, part = row
        found = multiply(inverse, part - multiply(coupling, last))
        return found, found

    return jax.lax.scan(substitute, jnp.zeros_like(b[0]), (inverses, below, b))[1]


def _backwards(inverses: jax.Array, below: jax.Array, b: jax.Array) -> jax.Array:
    """Back substitution with the transposed band."""

    def substitute(known: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        inverse, coupling, part = row
        found = multiply(part - known, inverse)
        return multiply(found, coupling), found

    return jax.lax.scan(substitute, jnp.zeros_like(b[0]), (inverses, below, b), reverse=True)[1]
