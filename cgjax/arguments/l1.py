"""Reads `l1`."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from cgjax.arguments.prefixes import spread
from cgjax.core.checks import is_traced
from cgjax.core.layout import Layout
from cgjax.core.manifold import Product
from cgjax.core.vectors import PyTree, Vector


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
