"""An orthogonal factorisation of a dense matrix, and solves with its triangular factor.

These are plain loops and not calls of LAPACK, so they run inside one CPU kernel, batch well on any
device, and can be differentiated. A matrix is passed as the stack of its columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cgjax.core.flat import multiply


class Factors(NamedTuple):
    """A = QR, and the coordinates Qᵀb of a right-hand side.

    A column of A that depends on those before it gives a zero column of Q and a zero row of R.

    Attributes:
        q: The columns of Q, stacked.
        r: The upper triangular R.
        b: Qᵀb.
    """

    q: jax.Array
    r: jax.Array
    b: jax.Array


def factor(columns: jax.Array, b: jax.Array, tolerance: float = 0.0) -> Factors:
    """Modified Gram–Schmidt on [A b], which solves least squares as stably as Householder's method.

    That is Björck's result (1967). A column counts as dependent if a length of at most `tolerance`
    is left of it. The squares of the entries of A must not overflow.
    """
    size = len(columns)
    numbers = jnp.arange(size + 1)

    def orthogonalise(k: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        stack, r = carry
        column = row_at(stack, k)
        overlaps = multiply(stack, column)
        independent = row_at(overlaps, k) > tolerance**2
        inverse = jnp.where(
            independent, lax.rsqrt(jnp.where(independent, row_at(overlaps, k), 1)), 0
        )
        row = jnp.where(numbers >= k, inverse * overlaps, 0)
        # The columns after column k lose their part along it.
        stack -= (inverse * jnp.where(numbers > k, row, 0))[:, None] * column[None]
        return stack, with_row(r, k, row)

    stack = jnp.concatenate([columns, b[None]])
    blank = jnp.broadcast_to(jnp.zeros_like(stack[:, 0]), (size, size + 1))
    stack, r = lax.fori_loop(0, size, orthogonalise, (stack, blank))
    pivots = diagonal(r)
    units = jnp.where(pivots > 0, 1 / jnp.where(pivots > 0, pivots, 1), 0)
    return Factors(units[:, None] * stack[:-1], r[:, :-1], r[:, -1])


class Basis(NamedTuple):
    """Orthonormal vectors that span the columns of A, with a zero vector for each dependent one.

    Attributes:
        q: The vectors, stacked.
        recipes: The combination of A's columns that gives each. With this matrix T, TᵀT is the
            inverse of AᵀA on the independent columns.
    """

    q: jax.Array
    recipes: jax.Array

    @property
    def rank(self) -> jax.Array:
        """The number of independent columns."""
        return jnp.sum((self.recipes != 0).any(1), dtype=jnp.int32)


def basis(columns: jax.Array, tolerance: float) -> Basis:
    """Gram–Schmidt with pivoting, which reveals the rank (Businger and Golub, 1965).

    The columns must have length 1 or 0. One counts as dependent if at most `tolerance` is left.
    """
    size = len(columns)

    def orthogonalise(step: jax.Array, carry: tuple[Basis, jax.Array]) -> tuple[Basis, jax.Array]:
        (q, recipes), waiting = carry
        left = jnp.sum(q**2, 1)
        k = jnp.argmax(jnp.where(waiting, left, -1))
        independent = row_at(left, k) > tolerance**2
        inverse = jnp.where(independent, lax.rsqrt(jnp.where(independent, row_at(left, k), 1)), 0)
        pivot, recipe = inverse * row_at(q, k), inverse * row_at(recipes, k)
        waiting &= jnp.arange(size) != k
        # The second pass removes the error of the first one's sums, which grows with their length.
        for _ in range(2):
            overlaps = jnp.where(waiting, multiply(q, pivot), 0)[:, None]
            q, recipes = q - overlaps * pivot[None], recipes - overlaps * recipe[None]
        return Basis(with_row(q, k, pivot), with_row(recipes, k, recipe)), waiting

    identity = jnp.zeros_like(columns[:, :1]) + jnp.eye(size, dtype=columns.dtype)
    first = Basis(columns, identity), jnp.ones_like(columns[:, 0], bool)
    return lax.fori_loop(0, size, orthogonalise, first)[0]


def diagonal(r: jax.Array) -> jax.Array:
    """`jnp.diagonal`, which a kernel cannot hold."""
    return jnp.sum(jnp.where(jnp.eye(len(r), r.shape[1], dtype=bool), r, 0), 1)


def solve_upper(r: jax.Array, b: jax.Array) -> jax.Array:
    """R⁻¹b, by back substitution."""

    def substitute(step: jax.Array, x: jax.Array) -> jax.Array:
        k = len(b) - 1 - step
        row = row_at(r, k)
        return with_row(x, k, (row_at(b, k) - jnp.sum(row * x)) / row_at(row, k))

    return lax.fori_loop(0, len(b), substitute, jnp.zeros_like(b) + jnp.zeros_like(r[0]))


def solve_transposed(r: jax.Array, b: jax.Array) -> jax.Array:
    """R⁻ᵀb. With its rows and columns in reverse order, Rᵀ is upper triangular too."""
    return solve_upper(r.T[::-1, ::-1], b[::-1])[::-1]


def row_at(array: jax.Array, index: jax.Array) -> jax.Array:
    """`array[index]`, without the work for negative indices."""
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def with_row(array: jax.Array, index: jax.Array, entry: jax.Array) -> jax.Array:
    """The array with `entry` in place of `array[index]`."""
    return lax.dynamic_update_index_in_dim(array, entry, index, 0, allow_negative_indices=False)
