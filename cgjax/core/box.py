"""Lower and upper bounds on the unknowns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise


class Box(NamedTuple):
    """lower ≤ x ≤ upper. The bounds of a complex block are infinite."""

    lower: Vector
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        """The nearest point of the box."""
        return blockwise(clip, x, *self)

    def blocked(self, x: Vector, d: Vector) -> Vector:
        """A mask of the unknowns that are at a bound, and that d does not move back inside."""
        return blockwise(
            lambda v, step, low, high: ((v <= low) & (step <= 0)) | ((v >= high) & (step >= 0)),
            x,
            d,
            *self,
        )

    def binding(self, x: Vector, g: Vector) -> Vector:
        """A mask of the unknowns that are at a bound, and that −g does not move back inside."""
        return self.blocked(x, blockwise(jnp.negative, g))

    def released(self, x: Vector, g: Vector) -> Vector:
        """g, with each zero at a bound replaced by a tiny slope that leads back inside."""

        def inwards(v: jax.Array, slope: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            outwards = (v.real >= high.real).astype(v.dtype) - (v.real <= low.real).astype(v.dtype)
            return jnp.where(slope == 0, float(jnp.finfo(v.dtype).tiny) ** 0.25 * outwards, slope)

        return blockwise(inwards, x, g, *self)

    def projected_gradient(self, x: Vector, g: Vector) -> Vector:
        """x − clip(x − g), computed so that a small g is not lost in the rounding of x."""
        return blockwise(lambda v, slope, low, high: clip(slope, v - high, v - low), x, g, *self)

    def reach(self, space: Space, x: Vector, d: Vector) -> Scalar:
        """The α at which x + αd first meets a bound, or inf if it never does."""

        def rate(v: jax.Array, step: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            v, step, low, high = v.real, step.real, low.real, high.real
            return jnp.where(step == 0, 0, jnp.abs(step / jnp.where(step > 0, high - v, v - low)))

        return 1 / space.max_norm(blockwise(rate, x, d, *self))


def clip(block: jax.Array, low: ArrayLike, high: ArrayLike) -> jax.Array:
    """Like `jnp.clip`, but a complex block is left as it is."""
    return block if jnp.iscomplexobj(block) else jnp.clip(block, low, high)


def without(marks: Vector, v: Vector) -> Vector:
    """v with zeros wherever the mask `marks` is true."""
    return blockwise(lambda mark, block: jnp.where(mark, 0, block), marks, v)
