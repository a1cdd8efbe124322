"""The workaround "short sums": a sum of few terms stays in one kernel with those terms.

On a CPU, XLA hands each sum and matrix product that it recognises to a library. That is slow for a
`vmap` batch of short ones, such as L-BFGS makes on small problems. So the sum is written in a form
that XLA does not recognise, and compiles itself:

    before:  jnp.tensordot(rows, v, 1)    # or jnp.sum(rows * v, 1)
    after:   lax.reduce(rows * v, 0.0, lambda a, b: -(-a - b), [1])
"""

from collections.abc import Sequence

import jax
import numpy as np

from cgjax.xla import switches

# Only sums of up to this many terms are disguised, as XLA splits a longer one into several kernels.
MOST_TERMS = 32


def on_one_device(block: jax.Array) -> bool:
    """Whether the block cannot be sharded. If it were, an unusual reduction would gather it."""
    return jax.device_count() == 1 and jax.typeof(block).sharding.mesh.empty


def suits(block: jax.Array, count: int = 1) -> bool:
    """Whether to use `short_sum` over the entries of `block`, or over `count` blocks like it."""
    is_short = max(block.size, count) <= MOST_TERMS
    return switches.is_on("short sums") and is_short and on_one_device(block)


def short_sum(terms: jax.Array, axes: Sequence[int]) -> jax.Array:
    """`jnp.sum(terms, axes)`, with a + b disguised as −(−a − b)."""
    return jax.lax.reduce(terms, np.zeros((), terms.dtype), lambda a, b: -(-a - b), tuple(axes))
