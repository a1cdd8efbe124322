"""The kinds of leaves in a user's pytree, and a way to take its arrays out and put them back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.integers import as_array
from cgjax.core.vectors import PyTree

ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)
NUMBER_TYPES = (int, float, complex)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays. The arrays go through `jit`, while the skeleton stays outside.

    Attributes:
        treedef: The structure of the pytree.
        others: Its leaves in order, with None in place of each one that was taken out.
    """

    treedef: Any
    others: tuple[Any, ...]

    def fill(self, arrays: list[Any]) -> PyTree:
        """Put the arrays back."""
        source = iter(arrays)
        return self.treedef.unflatten([next(source) if v is None else v for v in self.others])


def is_numeric(leaf: Any) -> bool:
    """Whether `leaf` is a number or an array of numbers. Booleans and random keys are neither."""
    if isinstance(leaf, ARRAY_TYPES):
        return bool(jnp.issubdtype(leaf.dtype, jnp.number))
    return isinstance(leaf, NUMBER_TYPES) and not isinstance(leaf, bool)


def is_number_list(node: Any) -> bool:
    """Whether `node` is a plain list or tuple of scalars, or of such lists of equal length."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, (*NUMBER_TYPES, np.number)) for item in node):
        return True
    return all(map(is_number_list, node)) and len({len(item) for item in node}) == 1


def with_scalars_joined(returned: PyTree) -> PyTree:
    """A function's result, with a plain list of scalars made into one array, as SciPy does."""
    is_list = type(returned) is list and all(is_numeric(v) and jnp.ndim(v) == 0 for v in returned)
    return as_array(returned) if is_list else returned


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace `leaf` as an array."""
    if isinstance(leaf, jax.Array):
        return True
    # NumPy arrays of objects, strings, bytes, dates and durations have no counterpart in JAX.
    return isinstance(leaf, ARRAY_TYPES) and leaf.dtype.kind not in "OUSMm"


def is_array_or_number(leaf: Any) -> bool:
    """Whether `leaf` is an array or a Python number other than a boolean."""
    return is_array(leaf) or type(leaf) in NUMBER_TYPES


def split(tree: PyTree, take: Callable[[Any], bool]) -> tuple[list[Any], Skeleton]:
    """The leaves of a tree for which `take` is true, and the skeleton that is left."""
    leaves, treedef = jax.tree.flatten(tree)
    others = tuple(None if take(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, Skeleton(treedef, others)
