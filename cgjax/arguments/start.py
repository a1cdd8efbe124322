"""Reads `x0`: which of its leaves are unknowns, and how they are laid out in a vector."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.integers import as_array
from cgjax.core.layout import Layout, as_floats
from cgjax.core.trees import ARRAY_TYPES, is_number_list, is_numeric
from cgjax.core.vectors import PyTree


def read_start(x0: PyTree, portable: bool = False) -> tuple[PyTree, Layout]:
    """Turn a start into a tree of float arrays, as SciPy would, and lay it out.

    A `portable` layout, as a stored state needs, does not depend on the devices present.
    """
    if type(x0) is list and all(is_numeric(v) and jnp.ndim(v) == 0 for v in x0):
        x0 = as_array(x0)  # Under `jit`, a list of numbers arrives as scalar tracers.
    tree, solved = _unknowns(x0)
    if not any(
        free and leaf.size for leaf, free in zip(jax.tree.leaves(tree), solved, strict=True)
    ):
        raise ValueError("x0 holds no numbers to solve for. Pass an array or a pytree of arrays.")
    return tree, Layout.of(tree, solved, join=not portable and jax.device_count() == 1)


def read_params(params: PyTree) -> tuple[PyTree, Layout]:
    """Lay out optax parameters, whose every leaf is an unknown."""
    params = jax.tree.map(as_floats, params)
    return params, Layout.of(params)


def _unknowns(node: PyTree) -> tuple[PyTree, list[bool]]:
    """Convert the unknowns in `node` to float arrays, and say which leaves they are."""
    if (
        hasattr(node, "__array__")
        and jax.tree_util.all_leaves([node])
        and not isinstance(node, ARRAY_TYPES)
    ):
        node = np.asarray(node)  # It may be a pandas Series, for instance.
    if is_number_list(node) or is_numeric(node):
        return as_floats(node), [True]
    if isinstance(node, (dict, list, tuple)):
        children, treedef = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        parts = [_unknowns(child) for child in children]
        solved = [flag for _, flags in parts for flag in flags]
        return jax.tree.unflatten(treedef, [tree for tree, _ in parts]), solved
    # Beside a model's float arrays, Python numbers and integer arrays are its settings.
    leaves, treedef = jax.tree.flatten(node)
    solved = [isinstance(v, ARRAY_TYPES) and jnp.issubdtype(v.dtype, jnp.inexact) for v in leaves]
    solved = solved if any(solved) else [is_numeric(leaf) for leaf in leaves]
    solved = [free and moves for free, moves in zip(solved, _trainable(node), strict=True)]
    converted = [as_floats(v) if free else v for v, free in zip(leaves, solved, strict=True)]
    return jax.tree.unflatten(treedef, converted), solved


def _trainable(model: PyTree) -> list[bool]:
    """Marks the leaves that may move. As in `nnx.grad`, only a Flax NNX model's Params do."""
    nnx: Any = sys.modules.get("flax.nnx")  # Without that import, there can be no such model.
    nodes = jax.tree.leaves(model, is_leaf=nnx and (lambda node: isinstance(node, nnx.Variable)))
    has_params = nnx is not None and any(isinstance(node, nnx.Param) for node in nodes)
    return [
        not has_params or isinstance(node, nnx.Param)
        for node in nodes
        for _ in jax.tree.leaves(node)
    ]
