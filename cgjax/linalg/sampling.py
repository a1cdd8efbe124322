"""What products with random vectors show of a matrix that is never formed."""

import functools

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, magnitudes
from cgjax.xla.sharing import kept_apart

# Each estimate takes this many products. The worst of a million rows is then off by about tenfold.
SAMPLES = 8


def random_vector(space: Space, like: Vector, seed: Scalar | int) -> Vector:
    """Entries of either sign and of size ½ to 1, by a hash far cheaper than `jax.random`."""

    def block(index: int, like: jax.Array, axes: tuple[str, ...]) -> jax.Array:
        device = jax.lax.axis_index(axes) if axes else 0
        key = _hash(jnp.asarray(seed).astype(jnp.uint32), index, device, 1)
        entries = _signed(key, like)
        if jnp.iscomplexobj(like):
            entries = jax.lax.complex(entries, _signed(_hash(key, 1), like))
        return jnp.zeros_like(like) + entries  # The sum is sharded as `like` is.

    return tuple(block(i, *pair) for i, pair in enumerate(zip(like, space.split_axes, strict=True)))


@functools.partial(jax.jit, static_argnums=0)
def shared_random_vector(space: Space, like: Vector, seed: Scalar) -> Vector:
    """`random_vector`, kept apart from its uses so that the hash is traced and compiled once."""
    return kept_apart(random_vector(space, like, kept_apart(seed)))


def row_sizes(space: Space, multiply: Operator, v: Vector) -> Vector:
    """For each row i, the size of the terms Aᵢⱼvⱼ before they cancel."""

    def add_sample(seed: Scalar, mean: Vector) -> Vector:
        image = multiply(blockwise(jnp.multiply, shared_random_vector(space, v, seed), v))
        return blockwise(lambda total, block: total + jnp.abs(block) / SAMPLES, mean, image)

    zero = manual_axes.vary(blockwise(jnp.zeros_like, magnitudes(v)), space.separate_axes)
    return jax.lax.fori_loop(jnp.int32(1), jnp.int32(1 + SAMPLES), add_sample, zero)


def uniform(key: jax.Array, like: jax.Array) -> jax.Array:
    """Numbers from 0 to 1 in float32, shaped `like` this array. The key is a uint32.

    They come from a hash of each entry's index, which costs far less than `jax.random`.
    """
    indices = (jax.lax.broadcasted_iota(jnp.uint32, like.shape, axis) for axis in range(like.ndim))
    return (_hash(key, *indices) >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24


def _hash(key: jax.Array, *values: jax.Array | int) -> jax.Array:
    """Knuth's multiplicative hash, with shifts that let the high bits affect the low ones."""
    golden_ratio = jnp.uint32(0x9E3779B1)
    for value in values:
        key = key * golden_ratio + jnp.asarray(value).astype(jnp.uint32)
    for _ in range(2):
        key = (key ^ (key >> 15)) * golden_ratio
    return key


def _signed(key: jax.Array, like: jax.Array) -> jax.Array:
    """Real numbers from −1 to −½ and from ½ to 1."""
    unit = uniform(key, like)
    return jnp.where(unit < 0.5, unit - 1, unit).astype(jnp.finfo(like.dtype).dtype)
