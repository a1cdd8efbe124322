"""A small vector as one real array, for dense linear algebra."""

import itertools

import jax
import jax.numpy as jnp

from cgjax.core.space import Space
from cgjax.core.vectors import Vector


def flatten(space: Space, v: Vector) -> jax.Array:
    """All the entries, with complex ones as two."""
    parts = (p for b in v for p in ((b.real, b.imag) if jnp.iscomplexobj(b) else (b,)))
    return jnp.concatenate([part.ravel().astype(space.dtype) for part in parts])


def unflatten(entries: jax.Array, like: Vector) -> Vector:
    """The inverse of `flatten`."""

    def block(part: jax.Array, like: jax.Array) -> jax.Array:
        part = jax.lax.complex(*jnp.split(part, 2)) if jnp.iscomplexobj(like) else part
        return part.reshape(like.shape).astype(like.dtype)

    ends = itertools.accumulate(b.size * (1 + jnp.iscomplexobj(b)) for b in like[:-1])
    return tuple(map(block, jnp.split(entries, list(ends)), like))


def length(v: jax.Array) -> jax.Array:
    """‖v‖₂, even where its square would overflow or vanish."""
    largest = jnp.max(jnp.abs(v))
    unit = jnp.where((largest > 0) & jnp.isfinite(largest), largest, 1)
    return unit * jnp.sqrt(jnp.sum((v / unit) ** 2))


def multiply(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b, at full precision on any device."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)
