"""Integers that JAX would wrap. By default it keeps only the low 32 bits of a NumPy integer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_oversize(value: Any) -> bool:
    """Whether this is an integer, or a host array of them, that JAX's integers cannot hold."""
    kind = np.dtype(int) if type(value) is int else getattr(value, "dtype", None)
    is_on_host = type(value) is int or (
        hasattr(value, "__array__") and not isinstance(value, jax.Array)
    )
    if not (is_on_host and isinstance(kind, np.dtype) and kind.kind in "iu"):
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(kind))
    return bool(np.any(value < limits.min) or np.any(value > limits.max))


def as_float_if_oversize(value: Any) -> Any:
    """The value, or the same as floats if JAX would wrap it."""
    if not is_oversize(value):
        return value
    return float(value) if type(value) is int else value.astype(float)


def as_array(value: Any) -> jax.Array:
    """`jnp.asarray`, but with floats for integers that it would wrap."""
    # Even on a JAX array, `jnp.asarray` takes far longer than this check.
    if isinstance(value, jax.Array):
        return value
    return jnp.asarray(jax.tree.map(as_float_if_oversize, value))


def as_exact_array(name: str, value: Any) -> jax.Array:
    """An array that is not weakly typed, of a value whose integers must stay integers."""
    if is_oversize(value):
        raise ValueError(
            f"{name} holds integers that are too large for JAX's {jnp.result_type(value)}. Pass "
            "them as floats, subtract an offset, or turn on float64."
        )
    # This makes a copy, as the user could change a NumPy array in place.
    return jnp.array(value, jnp.result_type(value))
