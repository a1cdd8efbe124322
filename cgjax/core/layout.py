"""The map between a user's pytree and the solver's vector."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes
from cgjax.core.trees import is_numeric
from cgjax.core.vectors import PyTree, Vector

# Compile time grows with the number of blocks, so small leaves share one where that is safe:
# many of one shape can be stacked, which keeps their sharding; joining any others would not.
STACK_FROM_COUNT = 8
SHARE_UP_TO_SIZE = 2**16


def _as_array(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)  # the test is far quicker


def as_floats(leaf: Any) -> jax.Array:
    """A floating-point array with a definite dtype."""
    array = _as_array(leaf)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(float)
    return jnp.asarray(array, array.dtype) if jax.typeof(array).weak_type else array


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies in a vector."""

    treedef: Any
    blocks: tuple[tuple[int, ...], ...]  # the leaves in each block
    types: tuple[tuple[tuple[int, ...], Any] | None, ...]  # shape and dtype; None if not solved for
    joined: bool  # whether shared blocks are raveled and concatenated, rather than stacked

    @classmethod
    def of(cls, tree: PyTree, solved: list[bool] | None = None, join: bool = False) -> "Layout":
        """Lay out the leaves marked in `solved`, or all of them."""
        leaves, treedef = jax.tree.flatten(tree)
        solved = solved or [True] * len(leaves)
        alike = collections.defaultdict(list)
        for index, leaf in enumerate(leaves):
            if solved[index]:
                shape = index if leaf.size > SHARE_UP_TO_SIZE else () if join else leaf.shape
                alike[shape, leaf.dtype, manual_axes.varying(leaf)].append(index)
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
            tree = jnp.asarray(tree)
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


# Every plain call packs its start and traces the reverse, and `jit` has each of these ready.
@jax.jit(inline=True)
def _join(parts: list[jax.Array]) -> jax.Array:
    return jnp.concatenate([part.ravel() for part in parts])


@jax.jit(inline=True, static_argnums=1)
def _split(array: jax.Array, shapes: tuple[tuple[int, ...], ...]) -> list[jax.Array]:
    parts = jax.lax.split(array, [math.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _conform(leaf: Any, shape: tuple[int, ...], dtype: Any, source: str) -> jax.Array:
    if not (is_numeric(leaf) or type(leaf) in (list, tuple)):
        raise TypeError(f"{source} must have the structure of x0, but holds {leaf!r} for an array.")
    array = _as_array(leaf)
    if array.shape != shape and not array.size == math.prod(shape) == 1:
        raise ValueError(f"{source} must have the shape of x0, {shape}, but has {array.shape}.")
    if jnp.iscomplexobj(array) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"{source} is complex, but x0 is real. Pass a complex x0.")
    return array.astype(dtype).reshape(shape)
