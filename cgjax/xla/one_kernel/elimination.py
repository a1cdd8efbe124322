"""Solves a small linear system without LAPACK, which a kernel cannot call."""

import jax
import jax.numpy as jnp
from jax import lax


def solve(matrix: jax.Array, b: jax.Array, zero_pivot: float) -> jax.Array:
    """A⁻¹b, by Gaussian elimination with partial pivoting. A pivot of zero is replaced."""
    size = len(b)
    numbers = jnp.arange(size)

    def at(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
        return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)

    def with_row(rows: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        """Make row k begin with a 1, and clear the column below it."""
        chosen = jnp.argmax(jnp.where(numbers >= k, jnp.abs(at(rows, k, 1)), -1))
        row = at(rows, chosen)
        row /= jnp.where(at(row, k) == 0, zero_pivot, at(row, k))
        rows = with_row(with_row(rows, chosen, at(rows, k)), k, row)
        return rows - jnp.where(numbers > k, at(rows, k, 1), 0)[:, None] * row[None]

    rows = lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, b[:, None]], 1))

    def substitute(step: jax.Array, x: jax.Array) -> jax.Array:
        row = at(rows, size - 1 - step)
        return with_row(x, size - 1 - step, row[-1] - jnp.sum(row[:-1] * x))

    return lax.fori_loop(0, size, substitute, jnp.zeros_like(b))
