"""Geometry of simple bounds."""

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
        """Marks the unknowns that cannot move from x along d."""
        return blockwise(
            lambda v, step, low, high: ((v <= low) & (step <= 0)) | ((v >= high) & (step >= 0)),
            x,
            d,
            *self,
        )

    def binding(self, x: Vector, g: Vector) -> Vector:
        """Marks the unknowns that the gradient presses against a bound."""
        return self.blocked(x, blockwise(jnp.negative, g))

    def projected_gradient(self, x: Vector, g: Vector) -> Vector:
        """x − clip(x − g), in a form that does not cancel."""
        return blockwise(lambda v, slope, low, high: clip(slope, v - high, v - low), x, g, *self)

    def reach(self, space: Space, x: Vector, d: Vector) -> Scalar:
        """The step along d at which the first bound is met."""

        def rate(v: jax.Array, step: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            v, step, low, high = v.real, step.real, low.real, high.real
            return jnp.where(step == 0, 0, jnp.abs(step / jnp.where(step > 0, high - v, v - low)))

        return 1 / space.max_norm(blockwise(rate, x, d, *self))


def clip(block: jax.Array, low: ArrayLike, high: ArrayLike) -> jax.Array:
    """`jnp.clip`, which leaves a complex block as it is."""
    return block if jnp.iscomplexobj(block) else jnp.clip(block, low, high)


def without(marks: Vector, v: Vector) -> Vector:
    """v with zeros in the marked places."""
    return blockwise(lambda mark, block: jnp.where(mark, 0, block), marks, v)
