"""Fewer and smaller kernels for scalar logic and short sums."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core import manual_axes

T = TypeVar("T")

SHORT = 32  # XLA splits a longer sum into several kernels


def together(tree: T, but: Any = None) -> T:
    """The same values, with all their scalars `but` those already at hand made by one kernel.

    XLA makes a kernel for each scalar that is kept, and copies shared arithmetic into every one.
    A reduction of several operands is the one operation with several results, so each scalar is
    paired with a zero and all pairs are summed at once.
    """
    leaves, treedef = jax.tree.flatten(tree)
    scalars = {id(v): v for v in leaves if isinstance(v, jax.Array) and v.ndim == 0 and _adds(v)}
    for leaf in jax.tree.leaves(but):
        scalars.pop(id(leaf), None)
    if len(scalars) < 2 or any(map(manual_axes.varying, scalars.values())):
        return tree
    zeros = [np.zeros((), v.dtype) for v in scalars.values()]
    pairs = [jax.lax.pad(v[None], np.zeros((), v.dtype), [(0, 1, 0)]) for v in scalars.values()]
    sums = jax.lax.reduce(pairs, zeros, lambda a, b: list(map(jnp.add, a, b)), (0,))
    by_id = dict(zip(scalars, sums, strict=True))
    return jax.tree.unflatten(treedef, [by_id.get(id(leaf), leaf) for leaf in leaves])


def on_one_device(block: jax.Array) -> bool:
    """Whether any reduction of the block is safe. Across devices, an unusual one would gather."""
    return jax.device_count() == 1 and jax.typeof(block).sharding.mesh.empty


def is_short(block: jax.Array, terms: int = 1) -> bool:
    """Whether `short_sum` suits a sum over this block, or over as many `terms` like it."""
    return max(block.size, terms) <= SHORT and on_one_device(block)


def short_sum(terms: jax.Array, axes: Sequence[int]) -> jax.Array:
    """A sum that is fused with the arithmetic of its terms.

    On a CPU, XLA hands each sum and product that it recognises to a library. For a batch of short
    ones that takes three times as long, so the addition is disguised.
    """
    return jax.lax.reduce(terms, np.zeros((), terms.dtype), lambda a, b: -(-a - b), tuple(axes))


def _adds(scalar: jax.Array) -> bool:
    return scalar.dtype == bool or bool(jnp.issubdtype(scalar.dtype, jnp.number))
