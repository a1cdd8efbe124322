"""Algebra on vectors, which are tuples of arrays, and the space that measures them."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes

Scalar: TypeAlias = jax.Array
Number: TypeAlias = jax.Array | float
Vector: TypeAlias = tuple[jax.Array, ...]
PyTree: TypeAlias = Any
T = TypeVar("T")

# Up to this many entries, rewriting all rows of a stack beats a scatter under `vmap`.
REWRITE_UP_TO = 1024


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


def real_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Elementwise Re(ā·b): complex numbers are pairs of real ones."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


@dataclasses.dataclass(frozen=True)
class Space:
    """Inner products, norms and working precision of the unknowns.

    Products multiply and sum rather than call `dot`, which GPUs and TPUs may round to fewer bits.
    """

    dtype: Any  # of every scalar in the solver
    eps: float  # of the coarsest type that takes part
    size: int
    split_axes: tuple[tuple[str, ...], ...]  # per block, the `shard_map` axes that divide it
    lanes: frozenset[str]  # the `shard_map` axes that hold separate problems

    @classmethod
    def of(cls, x: Vector, value_dtype: Any = None, lanes: frozenset[str] | None = None) -> "Space":
        """The space of x. Without `lanes`, every device is taken to have a problem of its own."""
        if lanes is None:
            lanes = frozenset().union(*map(manual_axes.varying, x))
        types = [jnp.finfo(block.dtype) for block in x]
        types += [] if value_dtype is None else [jnp.finfo(value_dtype)]
        widest = max((jnp.finfo(jnp.float32), *types), key=lambda info: info.bits)
        split = tuple(tuple(sorted(manual_axes.varying(block) - lanes)) for block in x)
        size = sum(
            block.size * math.prod(jax.lax.axis_size(axis) for axis in axes)
            for block, axes in zip(x, split, strict=True)
        )
        return cls(widest.dtype, max(float(info.eps) for info in types), size, split, lanes)

    def scalar(self, value: Any) -> Scalar:
        """`value` in the solver's scalar type."""
        return jnp.asarray(value, self.dtype)

    def sum(self, blocks: Iterable[jax.Array], keep: int = 0) -> jax.Array:
        """Add up all entries of real blocks, but for their first `keep` axes."""
        totals = (
            jnp.sum(block.astype(self.dtype), tuple(range(keep, block.ndim))) for block in blocks
        )
        return functools.reduce(operator.add, self._across_shards(jax.lax.psum, totals))

    def max(self, blocks: Iterable[jax.Array]) -> Scalar:
        """The largest entry of non-negative blocks."""
        largest = (jnp.max(block, initial=0).astype(self.dtype) for block in blocks)
        return functools.reduce(jnp.maximum, self._across_shards(jax.lax.pmax, largest))

    def dot(self, u: Vector, v: Vector) -> Scalar:
        """uᵀv."""
        return self.sum(blockwise(real_product, u, v))

    def max_norm(self, v: Vector) -> Scalar:
        """‖v‖∞."""
        return self.max(blockwise(jnp.abs, v))

    def length(self, v: Vector) -> Scalar:
        """‖v‖₂, even where its square would overflow or vanish."""
        largest = self.max_norm(v)
        unit = jnp.where((largest > 0) & jnp.isfinite(1 / largest + largest), largest, 1)
        scaled = scale(1 / unit, v)
        return unit * jnp.sqrt(self.dot(scaled, scaled))

    def dots(self, rows: Vector, v: Vector) -> jax.Array:
        """The products of v with vectors stacked along a first axis."""
        return self.sum(blockwise(lambda a, b: real_product(a, b[None]), rows, v), keep=1)

    def _across_shards(
        self, collective: Callable[..., jax.Array], parts: Iterable[jax.Array]
    ) -> Iterable[jax.Array]:
        for part, axes in zip(parts, self.split_axes, strict=True):
            yield collective(part, axes) if axes else part


def stacked_zeros(count: int, v: Vector) -> Vector:
    """Room for `count` vectors like v along a new first axis."""
    return blockwise(lambda b: jnp.broadcast_to(jnp.zeros_like(b), (count, *b.shape)), v)


def write_row(rows: Vector, slot: Scalar, row: Vector, wanted: Scalar) -> Vector:
    """Replace one of the stacked vectors, if `wanted`."""

    def write(stack: jax.Array, new: jax.Array) -> jax.Array:
        if stack.size <= REWRITE_UP_TO:
            here = wanted & (jnp.arange(len(stack), dtype=jnp.int32) == slot)
            return jnp.where(here.reshape(-1, *(1,) * new.ndim), new[None], stack)
        old = jax.lax.dynamic_index_in_dim(stack, slot, keepdims=False)
        return jax.lax.dynamic_update_index_in_dim(stack, jnp.where(wanted, new, old), slot, 0)

    return blockwise(write, rows, row)


def weighted_sum(weights: jax.Array, rows: Vector) -> Vector:
    """Σ weights[i]·rows[i] of vectors stacked along a first axis."""
    return blockwise(
        lambda b: jnp.sum(times(weights.reshape(-1, *(1,) * (b.ndim - 1)), b), axis=0), rows
    )
