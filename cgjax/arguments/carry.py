"""Reads `carry`, and checks each new one that `fun` returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core.integers import as_exact_array
from cgjax.core.trees import is_array_or_number
from cgjax.core.vectors import PyTree, Scalar, Vector


class Carry(NamedTuple):
    """The first value of a warm start."""

    arrays: Vector
    treedef: Any

    @staticmethod
    def unpack(returned: Any, has_aux: bool) -> tuple[Any, PyTree, PyTree]:
        """The value, carry and `aux` that `fun` returned."""
        if not isinstance(returned, (tuple, list)) or len(returned) != 2 + has_aux:
            shape = "(value, carry, aux)" if has_aux else "(value, carry)"
            setting = "carry and has_aux=True" if has_aux else "carry and no has_aux"
            raise TypeError(f"With {setting}, fun must return {shape}, got {returned!r}.")
        return returned[0], returned[1], returned[2] if has_aux else None

    def successor(self, old: Vector, new: PyTree, value: Scalar) -> PyTree:
        """The new carry, unless it holds NaN or came with a value that is not finite."""
        if jax.tree.structure(new) != self.treedef:
            raise TypeError(
                f"fun must return a carry of the structure that it was given, {self.treedef}, "
                f"but returned {jax.tree.structure(new)}."
            )
        leaves = zip(jax.tree.leaves_with_path(new), old, strict=True)
        arrays = jax.lax.stop_gradient([_conform(*leaf, like) for leaf, like in leaves])
        usable = jnp.isfinite(value)
        for array in arrays:
            if jnp.issubdtype(array.dtype, jnp.inexact):
                usable &= ~jnp.isnan(array).any()
        kept = (jnp.where(usable, *pair) for pair in zip(arrays, old, strict=True))
        return self.treedef.unflatten(kept)


def read_carry(carry: PyTree) -> Carry:
    """The carry's leaves, as arrays that are neither differentiated nor weakly typed."""
    leaves, treedef = jax.tree.flatten(carry)
    return Carry(jax.lax.stop_gradient(tuple(map(_with_fixed_dtype, leaves))), treedef)


def _with_fixed_dtype(leaf: Any) -> jax.Array:
    if not (is_array_or_number(leaf) or isinstance(leaf, bool)):
        raise TypeError(f"carry must be a pytree of arrays and numbers, but holds {leaf!r}.")
    return as_exact_array("carry", leaf)


def _conform(path: Any, leaf: Any, like: jax.Array) -> jax.Array:
    array = _with_fixed_dtype(leaf)
    if jax.typeof(leaf).weak_type and array.dtype.kind == like.dtype.kind:
        array = array.astype(like.dtype)
    if (array.shape, array.dtype) != (like.shape, like.dtype):
        raise ValueError(
            f"carry{jax.tree_util.keystr(path)} must keep its shape and dtype, but fun was given "
            f"{like.dtype}{list(like.shape)} and returned {array.dtype}{list(array.shape)}."
        )
    return array
