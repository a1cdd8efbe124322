"""Algebra on vectors, which are tuples of arrays."""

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

FULL_PRECISION = jax.lax.Precision.HIGHEST  # GPUs and TPUs round products to fewer bits otherwise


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
    """Select between two pytrees of one structure. What both share is left alone."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def first_of(*cases: tuple[Scalar | bool, Scalar | int], otherwise: Scalar | int) -> Scalar:
    """The code of the first case that holds."""
    code = jnp.int32(otherwise)
    for holds, value in reversed(cases):
        code = choose(holds, jnp.int32(value), code)
    return code


def real_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Elementwise Re(ā·b): complex numbers are pairs of real ones."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def products(u: Vector, v: Vector) -> Vector:
    """The terms of uᵀv."""
    return blockwise(real_product, u, v)


def magnitudes(v: Vector) -> Vector:
    """|v|, entry by entry."""
    return blockwise(jnp.abs, v)


def stacked_zeros(count: int, v: Vector) -> Vector:
    """Room for `count` vectors like v along a new first axis."""
    return blockwise(lambda b: jnp.broadcast_to(jnp.zeros_like(b), (count, *b.shape)), v)


def per_row(values: jax.Array, stack: jax.Array) -> jax.Array:
    """One value for each stacked block, shaped to broadcast against them."""
    return jnp.expand_dims(values, range(1, stack.ndim))


def write_row(rows: Vector, slot: Scalar, row: Vector, wanted: Scalar | bool = True) -> Vector:
    """Replace one of the stacked vectors, if `wanted`."""
    old = blockwise(lambda stack: jax.lax.dynamic_index_in_dim(stack, slot, keepdims=False), rows)
    row = choose(wanted, row, old)
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return blockwise(lambda stack, new: write(stack, new, slot, 0), rows, row)


def weighted_sum(weights: jax.Array, rows: Vector) -> Vector:
    """Σ weights[i]·rows[i] of vectors stacked along a first axis."""

    def combine(stack: jax.Array) -> jax.Array:
        if sums.is_short(stack[0], len(stack)):
            return sums.short_sum(times(per_row(weights, stack), stack), [0])
        return jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision=FULL_PRECISION)

    return blockwise(combine, rows)
