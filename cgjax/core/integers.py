"""Integers that JAX would wrap: without float64 it keeps only the low 32 bits of a NumPy integer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_oversize(value: Any) -> bool:
    """Whether this is an integer, or a host array of them, that JAX's integers cannot hold."""
    if type(value) is int:
        kind: Any = int
    elif isinstance(value, jax.Array) or not isinstance(getattr(value, "dtype", None), np.dtype):
        return False
    elif (kind := value.dtype).kind not in "iu" or not hasattr(value, "__array__"):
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
