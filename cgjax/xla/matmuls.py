"""Asks for matrix products and convolutions at the full precision of their inputs.

By default, XLA rounds the inputs of a float32 product to TF32 on recent GPUs, and to bfloat16 on
TPUs. That leaves two or three digits, where a line search and the test for success expect seven.
This is no workaround, and has no switch: a user who wants the faster products tells JAX so.

JAX fixes the precision of a product when it traces it, and it traces a derivative rule only when
the rule is needed. So `full_precision` must surround each place that traces or differentiates the
user's functions. The setting is part of the key of JAX's caches, so a jitted function that was
traced without it is traced again.
"""

import contextlib
from collections.abc import Iterator

import jax


def precision() -> str:
    """The default precision that the user has chosen, or else the highest."""
    return jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Products traced in this block have full precision, unless the user has chosen another."""
    with jax.default_matmul_precision(precision()):
        yield
