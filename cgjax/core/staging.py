"""Takes the arrays out of a pytree, and puts them back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from cgjax.core.layout import ARRAY_TYPES, NUMBER_TYPES
from cgjax.core.vectors import PyTree


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays, which can pass through `jit` where its other leaves cannot."""

    treedef: Any
    others: tuple[Any, ...]  # None where an array was

    def fill(self, arrays: list[Any]) -> PyTree:
        """Put the arrays back."""
        source = iter(arrays)
        return self.treedef.unflatten([next(source) if v is None else v for v in self.others])


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace `leaf` as an array."""
    if isinstance(leaf, jax.Array):
        return True
    return isinstance(leaf, ARRAY_TYPES) and leaf.dtype.kind not in "OUSMm"


def is_array_or_number(leaf: Any) -> bool:
    """Whether `leaf` is an array or a Python number other than a flag."""
    return is_array(leaf) or type(leaf) in NUMBER_TYPES


def split(tree: PyTree, take: Callable[[Any], bool]) -> tuple[list[Any], Skeleton]:
    """Take the chosen leaves out of a tree."""
    leaves, treedef = jax.tree.flatten(tree)
    others = tuple(None if take(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, Skeleton(treedef, others)
