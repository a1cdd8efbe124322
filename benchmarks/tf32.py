"""Imitates on any device how a recent GPU computes a float32 matrix product by default."""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.extend.core.primitives import dot_general_p

EXPONENT_BITS, MANTISSA_BITS = 8, 10
HIGHEST = (jax.lax.Precision.HIGHEST,) * 2


@contextlib.contextmanager
def imitated() -> Iterator[None]:
    """Round to TF32 the inputs of each float32 product that does not have the highest precision.

    It applies to all products that are traced in the block, including those of derivatives.
    """
    exact = dot_general_p.bind

    def rounding(*operands: Any, **parameters: Any) -> Any:
        if parameters["precision"] != HIGHEST and all(v.dtype == np.float32 for v in operands):
            operands = tuple(
                jax.lax.reduce_precision(v, EXPONENT_BITS, MANTISSA_BITS) for v in operands
            )
        return exact(*operands, **parameters)

    # JAX keeps the traces of functions such as `jnp.matmul`, which must not cross into the block
    # or out of it.
    jax.clear_caches()
    try:
        with mock.patch.object(dot_general_p, "bind", rounding):
            yield
    finally:
        jax.clear_caches()
