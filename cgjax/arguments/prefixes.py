"""Reads arguments that give a number for each unknown, as a pytree prefix of x0, such as `l1`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.checks import is_traced
from cgjax.core.layout import Layout
from cgjax.core.manifold import Product
from cgjax.core.trees import is_numeric
from cgjax.core.vectors import PyTree, Vector


def per_leaf(prefix: Any, node: PyTree, is_whole: Callable[[Any], bool]) -> list[Any]:
    """The part of `prefix` for each leaf of `node`.

    None applies to a whole subtree, and so does any part for which `is_whole` is true.
    """
    count = len(jax.tree.leaves(node))
    if prefix is None or is_whole(prefix) or jax.tree_util.all_leaves([node]) or not count:
        return [prefix] * count
    treedef: Any
    children, treedef = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    parts = zip(treedef.flatten_up_to(prefix), children, strict=True)
    return [leaf for part, child in parts for leaf in per_leaf(part, child, is_whole)]


def leaf_name(x0: PyTree, index: int) -> str:
    """What a message calls a leaf."""
    return "x0" + jax.tree_util.keystr(jax.tree.leaves_with_path(x0)[index][0])


def spread(
    name: str, prefix: Any, missing: float, x0: PyTree, layout: Layout, manifolds: Product | None
) -> Vector:
    """Broadcast numbers for the real, free leaves to a vector. None stands for `missing`."""
    try:
        kinds = zip(per_leaf(prefix, x0, is_numeric), layout.types, strict=True)
        leaves: list[Any] = [kind and _fit(part, missing, *kind) for part, kind in kinds]
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The values of {name} must be None, a scalar, or a pytree prefix of x0 whose arrays "
            f"broadcast to its leaves: {error}"
        ) from error
    for index, leaf in enumerate(leaves):
        curved = manifolds is not None and manifolds.factors[index] is not None
        if (curved or np.iscomplexobj(leaf)) and (is_traced(leaf) or (leaf != missing).any()):
            remedy = f"Pass {name} as a pytree with None for {leaf_name(x0, index)}"
            if curved:
                raise ValueError(f"{name} cannot apply to a leaf on a manifold. {remedy}.")
            raise TypeError(
                f"{name} can apply to real unknowns only. {remedy}, or solve for its real and "
                "imaginary parts."
            )
    return layout.pack(layout.treedef.unflatten(leaves))


def _fit(part: Any, missing: float, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    if isinstance(part, np.ndarray) and part.dtype == object:
        part = part.tolist()
    filled = jax.tree.map(lambda v: missing if v is None else v, part, is_leaf=lambda v: v is None)
    leaves = jax.tree.leaves(filled)
    if any(map(np.iscomplexobj, leaves)):
        raise TypeError("it holds complex numbers")
    # NumPy is used where it can be, as each JAX operation would add to the cost of every call.
    xp: Any = jnp if any(isinstance(v, jax.Array) for v in leaves) else np
    array = xp.array(filled, dtype)
    if array.ndim == 1 and array.size == math.prod(shape):
        return array.reshape(shape)
    return xp.broadcast_to(array, shape)


def read_weights(l1: Any, x0: PyTree, layout: Layout, manifolds: Product | None) -> Vector:
    """The weight of each unknown, as real blocks."""
    if any(isinstance(leaf, (bool, str)) for leaf in jax.tree.leaves(l1)):
        raise TypeError(f"l1 must hold the weights of the penalty, as numbers; got {l1!r}.")
    with jax.ensure_compile_time_eval():
        weights = tuple(w.real for w in spread("l1", l1, 0.0, x0, layout, manifolds))
        if not is_traced(weights):
            if not all(((w >= 0) & (w < math.inf)).all() for w in weights):
                raise ValueError("l1 holds a weight that is negative, infinite or NaN.")
            return weights
    # Traced weights cannot raise an error. With NaN, a negative one ends in a failure status.
    return tuple(jnp.where(w >= 0, w, jnp.nan) for w in weights)
