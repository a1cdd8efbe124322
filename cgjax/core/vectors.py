"""Algebra on vectors.

A vector is a tuple of arrays, called its blocks. `layout.py` makes one from the user's pytree, and
`space.py` has the operations that sum over its entries, which may lie on several devices.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from cgjax.xla import sums

Scalar: TypeAlias = jax.Array
Number: TypeAlias = jax.Array | float
Vector: TypeAlias = tuple[jax.Array, ...]
Operator: TypeAlias = Callable[[Vector], Vector]
PyTree: TypeAlias = Any
T = TypeVar("T")

# Every matrix product asks for this, as GPUs and TPUs otherwise round its operands to fewer bits.
FULL_PRECISION = jax.lax.Precision.HIGHEST


def blockwise(function: Callable[..., jax.Array], *vectors: Vector) -> Vector:
    """Apply `function` to corresponding blocks."""
    return tuple(function(*blocks) for blocks in zip(*vectors, strict=True))


def times(factor: Number, block: jax.Array) -> jax.Array:
    """Scale a block and keep its dtype."""
    return (factor.astype(block.dtype) if isinstance(factor, jax.Array) else factor) * block


def scale(factor: Number, v: Vector) -> Vector:
    """factor·v."""
    return blockwise(functools.partial(times, factor), v)


def add_scaled(u: Vector, factor: Number, v: Vector) -> Vector:
    """u + factor·v."""
    return blockwise(lambda a, b: a + times(factor, b), u, v)


def add(u: Vector, v: Vector) -> Vector:
    """u + v."""
    return blockwise(operator.add, u, v)


def subtract(u: Vector, v: Vector) -> Vector:
    """u − v."""
    return blockwise(operator.sub, u, v)


def zeros_like(v: Vector) -> Vector:
    """The zero vector of v's space, sharded like v."""
    return blockwise(jnp.zeros_like, v)


def choose(condition: Scalar | bool, if_true: T, if_false: T) -> T:
    """Select between two pytrees of one structure. A leaf that both share needs no select."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def first_of(*cases: tuple[Scalar | bool, Scalar | int], otherwise: Scalar | int) -> Scalar:
    """The integer of the first (condition, integer) case that holds, such as a status."""
    code = jnp.int32(otherwise)
    for holds, value in reversed(cases):
        code = choose(holds, jnp.int32(value), code)
    return code


def real_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Re(ā·b), entry by entry, which treats a complex number as two real ones."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def products(u: Vector, v: Vector) -> Vector:
    """The terms of uᵀv."""
    return blockwise(real_product, u, v)


def magnitudes(v: Vector) -> Vector:
    """|v|, entry by entry."""
    return blockwise(jnp.abs, v)


def stacked_zeros(count: int, v: Vector) -> Vector:
    """`count` zero vectors like v, stacked along a new first axis. Each is called a row."""
    return blockwise(lambda b: jnp.broadcast_to(jnp.zeros_like(b), (count, *b.shape)), v)


def per_row(values: jax.Array, stack: jax.Array) -> jax.Array:
    """`values`, one for each row of `stack`, shaped to broadcast against it."""
    return jnp.expand_dims(values, range(1, stack.ndim))


def write_row(rows: Vector, slot: Scalar, row: Vector, wanted: Scalar | bool = True) -> Vector:
    """Replace the row at index `slot`, if `wanted`."""
    # Selecting the row, not the whole stack, leaves the other rows untouched in memory.
    old = blockwise(lambda stack: jax.lax.dynamic_index_in_dim(stack, slot, keepdims=False), rows)
    row = choose(wanted, row, old)
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return blockwise(lambda stack, new: write(stack, new, slot, 0), rows, row)


def weighted_sum(weights: jax.Array, rows: Vector) -> Vector:
    """Σ weights[i]·rows[i] of vectors stacked along a first axis."""

    def combine(stack: jax.Array) -> jax.Array:
        if sums.suits(stack[0], len(stack)):
            return sums.short_sum(times(per_row(weights, stack), stack), [0])
        return jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision=FULL_PRECISION)

    return blockwise(combine, rows)
