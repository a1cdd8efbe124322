"""The map between a user's pytree and the solver's vector."""

import collections
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.vectors import PyTree, Vector

# Compile time grows with the number of blocks, so many small leaves of one type share a block.
# Stacking, unlike concatenation, keeps their sharding.
STACK_FROM_COUNT = 8
STACK_UP_TO_SIZE = 2**16

ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)
NUMBER_TYPES = (int, float, complex)


def is_numeric(leaf: Any) -> bool:
    """Whether `leaf` is a number or an array of numbers. Flags and random keys are neither."""
    if isinstance(leaf, ARRAY_TYPES):
        return bool(jnp.issubdtype(leaf.dtype, jnp.number))
    return isinstance(leaf, NUMBER_TYPES) and not isinstance(leaf, bool)


def is_number_list(node: Any) -> bool:
    """Whether `node` is a plain, possibly nested, list or tuple of scalars."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, (*NUMBER_TYPES, np.number)) for item in node):
        return True
    return all(map(is_number_list, node)) and len({len(item) for item in node}) == 1


def as_floats(leaf: Any) -> jax.Array:
    """A floating-point array with a definite dtype."""
    array = jnp.asarray(leaf)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(float)
    return jnp.asarray(array, array.dtype) if jax.typeof(array).weak_type else array


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies in a vector."""

    treedef: Any
    blocks: tuple[tuple[int, ...], ...]  # the leaves in each block
    types: tuple[tuple[tuple[int, ...], Any] | None, ...]  # shape and dtype; None if not solved for

    @classmethod
    def of(cls, tree: PyTree, solved: list[bool] | None = None) -> "Layout":
        """Lay out the leaves marked in `solved`, or all of them."""
        leaves, treedef = jax.tree.flatten(tree)
        solved = solved or [True] * len(leaves)
        alike = collections.defaultdict(list)
        for index, leaf in enumerate(leaves):
            if solved[index]:
                alike[leaf.shape, leaf.dtype, jax.typeof(leaf).mat.varying].append(index)
        blocks: list[tuple[int, ...]] = []
        for (shape, *_), indices in alike.items():
            stack = len(indices) >= STACK_FROM_COUNT and math.prod(shape) <= STACK_UP_TO_SIZE
            blocks += [tuple(indices)] if stack else [(index,) for index in indices]
        types = tuple(
            (leaf.shape, leaf.dtype) if free else None
            for leaf, free in zip(leaves, solved, strict=True)
        )
        return cls(treedef, tuple(sorted(blocks)), types)

    def pack(self, tree: PyTree) -> Vector:
        """The vector of a tree with this layout."""
        leaves = self.treedef.flatten_up_to(tree)
        return tuple(
            leaves[block[0]] if len(block) == 1 else jnp.stack([leaves[i] for i in block])
            for block in self.blocks
        )

    def leaves(self, vector: Vector, rest: list[Any] | None = None) -> list[Any]:
        """The leaves of a vector. Those that are not solved for come from `rest`, or are None."""
        leaves = list(rest or [None] * len(self.types))
        for block, array in zip(self.blocks, vector, strict=True):
            parts = (array,) if len(block) == 1 else jnp.unstack(array)
            for index, leaf in zip(block, parts, strict=True):
                leaves[index] = leaf
        return leaves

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


def _conform(leaf: Any, shape: tuple[int, ...], dtype: Any, source: str) -> jax.Array:
    if not (is_numeric(leaf) or type(leaf) in (list, tuple)):
        raise TypeError(f"{source} must have the structure of x0, but holds {leaf!r} for an array.")
    array = jnp.asarray(leaf)
    if array.shape != shape and not array.size == math.prod(shape) == 1:
        raise ValueError(f"{source} must have the shape of x0, {shape}, but has {array.shape}.")
    if jnp.iscomplexobj(array) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"{source} is complex, but x0 is real. Pass a complex x0.")
    return array.astype(dtype).reshape(shape)


def _unknowns(node: PyTree) -> tuple[PyTree, list[bool]]:
    """Convert the unknowns in `node` to float arrays, and say which leaves they are."""
    if is_number_list(node) or is_numeric(node):
        return as_floats(node), [True]
    if isinstance(node, (dict, list, tuple)):
        children, treedef = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        parts = [_unknowns(child) for child in children]
        return treedef.unflatten([p[0] for p in parts]), [flag for p in parts for flag in p[1]]
    # Beside a model's float arrays, Python numbers and integer arrays are its settings.
    leaves, treedef = jax.tree.flatten(node)
    solved = [isinstance(v, ARRAY_TYPES) and jnp.issubdtype(v.dtype, jnp.inexact) for v in leaves]
    solved = solved if any(solved) else [is_numeric(leaf) for leaf in leaves]
    converted = [as_floats(v) if free else v for v, free in zip(leaves, solved, strict=True)]
    return treedef.unflatten(converted), solved


def read_start(x0: PyTree) -> tuple[PyTree, Layout]:
    """Turn a start into a tree of float arrays, as SciPy would, and lay it out."""
    if type(x0) is list and all(is_numeric(v) and jnp.ndim(v) == 0 for v in x0):
        x0 = jnp.asarray(x0)  # under `jit`, a list of numbers arrives as scalar tracers
    tree, solved = _unknowns(x0)
    if not any(
        free and leaf.size for leaf, free in zip(jax.tree.leaves(tree), solved, strict=True)
    ):
        raise ValueError("x0 holds no numbers to solve for. Pass an array or a pytree of arrays.")
    return tree, Layout.of(tree, solved)
