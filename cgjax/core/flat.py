"""Vectors as real arrays, for dense linear algebra and for forward-mode Jacobians."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from cgjax.core.space import Space
from cgjax.core.vectors import FULL_PRECISION, Vector


def real_parts(v: Vector) -> list[jax.Array]:
    """The blocks of v, with each complex block replaced by its real and its imaginary part."""
    return [part for b in v for part in ((b.real, b.imag) if jnp.iscomplexobj(b) else (b,))]


def from_real_parts(parts: Sequence[jax.Array], like: Vector) -> Vector:
    """The inverse of `real_parts`, with the shapes and dtypes of `like`."""
    rest = iter(parts)

    def block(model: jax.Array) -> jax.Array:
        array = jax.lax.complex(next(rest), next(rest)) if jnp.iscomplexobj(model) else next(rest)
        return array.reshape(model.shape).astype(model.dtype)

    return tuple(map(block, like))


def flatten(space: Space, v: Vector) -> jax.Array:
    """All entries of v in one real array. A complex entry counts as two."""
    return jnp.concatenate([whole(part).ravel().astype(space.dtype) for part in real_parts(v)])


def unflatten(entries: jax.Array, like: Vector) -> Vector:
    """The inverse of `flatten`."""
    ends = itertools.accumulate(part.size for part in real_parts(like)[:-1])
    blocks = from_real_parts(jnp.split(entries, list(ends)), like)
    shardings = [jax.typeof(model).sharding for model in like]
    return tuple(
        jax.reshard(b, s) if any(s.spec) else b for b, s in zip(blocks, shardings, strict=True)
    )


def for_both_parts(weights: Vector, like: Vector) -> Vector:
    """Real weights, one for each entry of `like`, as a vector whose parts all have them."""
    pairs = zip(weights, like, strict=True)
    return tuple(jax.lax.complex(w, w) if jnp.iscomplexobj(v) else w for w, v in pairs)


def whole(array: jax.Array) -> jax.Array:
    """The array on every device. JAX will not join arrays whose explicit shardings differ."""
    sharding = jax.typeof(array).sharding
    return (
        jax.reshard(array, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else array
    )


def length(entries: jax.Array) -> jax.Array:
    """The 2-norm of an array, even where its square would overflow or underflow."""
    return Space.of((entries,)).length((entries,))


def power_of_two(sizes: jax.Array) -> jax.Array:
    """The nearest powers of two that have a reciprocal. Scaling by them causes no rounding."""
    limits = jnp.finfo(sizes.dtype)
    sizes = jnp.clip(sizes, 4 * float(limits.tiny), float(limits.max) / 16)
    return jax.lax.reduce_precision(sizes, limits.nexp, mantissa_bits=0)


def multiply(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b, at full precision on any device."""
    return jnp.matmul(a, b, precision=FULL_PRECISION)
