"""Short sums that stay fused with their terms."""

from collections.abc import Sequence

import jax
import numpy as np

SHORT = 32  # XLA splits a longer sum into several kernels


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
