"""Finds the points of a fit that are NaN, and gives them stand-ins.

The arrays keep their shapes, so each curve of a batch may lack other points. The stand-ins keep NaN
out of the model and its derivatives, and their residuals are set to zero.
"""

from typing import Any

import jax
import jax.numpy as jnp

from cgjax.core.checks import is_traced
from cgjax.core.trees import is_array
from cgjax.core.vectors import PyTree


def filled(x: PyTree, y: jax.Array, sigma: Any, is_table: bool) -> tuple[PyTree, Any, Any, Any]:
    """x, y and sigma with stand-ins, and the mask of the points at which any of them is NaN.

    The model may not read every column of a table, so those mark no point.
    """
    is_missing = jnp.isnan(y)
    if sigma is not None and sigma.shape == y.shape:
        is_missing |= jnp.isnan(sigma)
    if not is_table:
        for leaf in jax.tree.leaves(x):
            if (axes := _other_axes(leaf, y)) is not None:
                is_missing |= jnp.isnan(leaf).any(axes)
        x = jax.tree.map(lambda leaf: _with_stand_ins(leaf, y, is_missing), x)
    # The mean adds nothing to the spread of the data.
    y = jnp.where(is_missing, jax.lax.stop_gradient(jnp.mean(y, where=~is_missing)), y)
    if sigma is not None and sigma.shape == y.shape:
        sigma = jnp.where(is_missing, 1, sigma)
    elif sigma is not None and sigma.shape == 2 * y.shape and y.ndim == 1:
        identity = jnp.eye(len(y), dtype=sigma.dtype)
        sigma = jnp.where(is_missing[:, None] | is_missing[None], identity, sigma)
    return x, y, sigma, is_missing


def _other_axes(leaf: Any, y: jax.Array) -> tuple[int, ...] | None:
    """The axes of a float array that do not run over the points, or None if none does."""
    if not (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)) or leaf.ndim < y.ndim:
        return None
    if leaf.shape[leaf.ndim - y.ndim :] == y.shape:
        return tuple(range(leaf.ndim - y.ndim))
    return tuple(range(y.ndim, leaf.ndim)) if leaf.shape[: y.ndim] == y.shape else None


def _with_stand_ins(leaf: Any, y: jax.Array, is_missing: jax.Array) -> Any:
    """The array with the values of the first point that is not missing in place of each NaN."""
    axes = _other_axes(leaf, y)
    if axes is None or not (is_traced(leaf) or jnp.isnan(leaf).any()):
        return leaf
    points = tuple(axis for axis in range(leaf.ndim) if axis not in axes)
    is_first = (jnp.arange(y.size) == jnp.argmin(is_missing.ravel())).reshape(y.shape)
    first = jnp.sum(jnp.where(jnp.expand_dims(is_first, axes), leaf, 0), points, keepdims=True)
    return jnp.where(jnp.isnan(leaf), jax.lax.stop_gradient(first), leaf)
