"""The map between a user's pytree and the solver's vector, which is a tuple of blocks.

Compile time grows with the number of blocks, so small leaves of one dtype share a block. Leaves of
one shape can be stacked, which keeps their sharding. Leaves of any shapes can be joined, that is,
raveled and concatenated, which does not keep it. Stored states hold blocks, so a change to these
rules changes their format.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes
from cgjax.core.integers import as_array
from cgjax.core.trees import is_numeric
from cgjax.core.vectors import PyTree, Vector

# Leaves of one shape are stacked if there are at least this many.
STACK_FROM_COUNT = 8
# A leaf with more entries than this always has a block of its own.
SHARE_UP_TO_SIZE = 2**16


def as_floats(leaf: Any) -> jax.Array:
    """The leaf as a real or complex floating-point array that is not weakly typed."""
    array = as_array(leaf)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(float)
    return jnp.asarray(array, array.dtype) if jax.typeof(array).weak_type else array


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies in a vector.

    Attributes:
        treedef: The structure of the pytree.
        blocks: For each block, the indices of the leaves that it holds.
        types: For each leaf, its shape and dtype, or None if it is not solved for.
        joined: Whether leaves that share a block are joined rather than stacked.
    """

    treedef: Any
    blocks: tuple[tuple[int, ...], ...]
    types: tuple[tuple[tuple[int, ...], Any] | None, ...]
    joined: bool

    @classmethod
    def of(cls, tree: PyTree, solved: list[bool] | None = None, join: bool = False) -> "Layout":
        """Lay out the leaves marked in `solved`, or all. Pass `join` only if none is sharded."""
        leaves, treedef = jax.tree.flatten(tree)
        solved = solved or [True] * len(leaves)
        alike = collections.defaultdict(list)
        for index, leaf in enumerate(leaves):
            if solved[index]:
                # Leaves with equal keys may share a block. A large leaf's index matches no other.
                key = index if leaf.size > SHARE_UP_TO_SIZE else () if join else leaf.shape
                alike[key, leaf.dtype, manual_axes.varying(leaf)].append(index)
        blocks: list[tuple[int, ...]] = []
        for indices in alike.values():
            shared = join or len(indices) >= STACK_FROM_COUNT
            blocks += [tuple(indices)] if shared else [(index,) for index in indices]
        types = tuple(
            (leaf.shape, leaf.dtype) if free else None
            for leaf, free in zip(leaves, solved, strict=True)
        )
        return cls(treedef, tuple(sorted(blocks)), types, join)

    def of_list(self) -> "Layout":
        """The same layout for a flat list of the leaves, which holds nothing of the user's tree."""
        return dataclasses.replace(self, treedef=jax.tree.structure([0] * len(self.types)))

    def pack(self, tree: PyTree) -> Vector:
        """The vector of a tree with this layout."""
        leaves = self.treedef.flatten_up_to(tree)
        share = _join if self.joined else jnp.stack
        return tuple(
            leaves[block[0]] if len(block) == 1 else share([leaves[i] for i in block])
            for block in self.blocks
        )

    def leaves(self, vector: Vector, rest: list[Any] | None = None) -> list[Any]:
        """The leaves of a vector. Those that are not solved for come from `rest`, or are None."""
        leaves = list(rest or [None] * len(self.types))
        for block, array in zip(self.blocks, vector, strict=True):
            parts = (array,) if len(block) == 1 else self._divide(array, block)
            for index, leaf in zip(block, parts, strict=True):
                leaves[index] = leaf
        return leaves

    def _divide(self, array: jax.Array, block: tuple[int, ...]) -> Sequence[jax.Array]:
        """The leaves that share a block."""
        if not self.joined:
            return jnp.unstack(array)
        return _split(array, tuple(kind[0] for index in block if (kind := self.types[index])))

    def unpack(self, vector: Vector, rest: list[Any] | None = None) -> PyTree:
        """The tree of a vector."""
        return self.treedef.unflatten(self.leaves(vector, rest))

    def rest(self, tree: PyTree) -> list[Any]:
        """The leaves that are not solved for, with None in place of the others."""
        leaves = zip(self.treedef.flatten_up_to(tree), self.types, strict=True)
        return [leaf if kind is None else None for leaf, kind in leaves]

    def pack_checked(self, tree: PyTree, source: str) -> Vector:
        """Pack what a user's function returned, which must be shaped like the unknowns."""
        if self.treedef == jax.tree.structure(0) and type(tree) in (list, tuple):
            tree = as_array(tree)
        try:
            leaves = self.treedef.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise TypeError(
                f"{source} must have the structure of x0, {self.treedef}, "
                f"but has {jax.tree.structure(tree)}."
            ) from error
        for index, expected in enumerate(self.types):
            if expected is not None:
                leaves[index] = _conform(leaves[index], *expected, source)
        return self.pack(self.treedef.unflatten(leaves))


# Every call of a solver joins its start and traces a split. These two functions are jitted so that
# a repeated call finds that work in JAX's caches.
@jax.jit(inline=True)
def _join(parts: list[jax.Array]) -> jax.Array:
    return jnp.concatenate([part.ravel() for part in parts])


@jax.jit(inline=True, static_argnums=1)
def _split(array: jax.Array, shapes: tuple[tuple[int, ...], ...]) -> list[jax.Array]:
    parts = jax.lax.split(array, [math.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _conform(leaf: Any, shape: tuple[int, ...], dtype: Any, source: str) -> jax.Array:
    """The leaf as an array of this shape and dtype. `source` names its origin in an error."""
    if not (is_numeric(leaf) or type(leaf) in (list, tuple)):
        raise TypeError(f"{source} must have the structure of x0, but holds {leaf!r} for an array.")
    array = as_array(leaf)
    if array.shape != shape and not array.size == math.prod(shape) == 1:
        raise ValueError(f"{source} must have the shape of x0, {shape}, but has {array.shape}.")
    if jnp.iscomplexobj(array) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"{source} is complex, but x0 is real. Pass a complex x0.")
    return array.astype(dtype).reshape(shape)
