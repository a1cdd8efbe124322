"""The workaround "joint sums": several sums and maxima are taken in one sweep over the vectors.

XLA gives each reduction its own kernels, and stores the terms that they share, which takes as much
memory as a vector. One reduction of several operands stores none:

    before:  jnp.sum(d * d), jnp.max(abs(d))    # d = u - v is stored
    after:   lax.reduce([d * d, abs(d)], [0.0, 0.0],
                        lambda a, b: [a[0] + b[0], jnp.maximum(a[1], b[1])], [0])

`with_few_kernels` joins reductions too, but does not look inside a conditional. This module serves
code that runs in one, such as the test for success.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from cgjax.xla import switches
from cgjax.xla.sums import on_one_device


def suits(blocks: Sequence[jax.Array]) -> bool:
    """Whether to use `reduce` on these blocks."""
    return switches.is_on("joint sums") and len(blocks) > 1 and on_one_device(blocks[0])


def reduce(reducers: list[Callable[..., jax.Array]], blocks: list[jax.Array]) -> list[jax.Array]:
    """Reduce each block to a scalar with its own binary function, starting from 0.

    The blocks must have one shape.
    """
    return jax.lax.reduce(
        blocks,
        [np.zeros((), block.dtype) for block in blocks],
        lambda us, vs: [reducer(u, v) for reducer, u, v in zip(reducers, us, vs, strict=True)],
        range(blocks[0].ndim),
    )
