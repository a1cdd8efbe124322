"""The curvature pair that a step gives to a quasi-Newton method."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise
from cgjax.descent.protocol import Step

LEAST_FACTOR, GREATEST_FACTOR = 0.3, 3.0


class Pair(NamedTuple):
    """A step and the change of gradient over it."""

    s: Vector
    y: Vector
    s_y: Scalar

    def shows_curvature(self) -> Scalar:
        """Whether sᵀy is positive, and safe to divide by."""
        return (self.s_y > 1 / jnp.finfo(self.s_y.dtype).max ** 0.9) & (self.s_y < jnp.inf)


def secant_pair(space: Space, step: Step) -> Pair:
    """The step's pair, with y scaled to the curvature at its end.

    sᵀy is the mean curvature over the step. The cubic through the values and slopes at both ends
    gives the curvature where the next step starts (Biggs, 1971).
    """
    s = step.s or vectors.scale(step.alpha, step.d)
    y = vectors.subtract(step.g, step.gprev)
    if step.known:
        s_y, s_g = step.alpha * step.known["d", "y"], step.alpha * step.known["d", "g"]
    else:
        # Leaving out the unknowns that were and are held makes the pair describe the others.
        y = blockwise(
            lambda v, free, all_: jnp.where(v == 0, free, all_), s, step.face.restrict(y), y
        )
        s_y, s_g = space.reduce([vectors.products(s, y), vectors.products(s, step.g)])
    factor = jnp.clip(6 * (step.fall + s_g) / s_y - 2, LEAST_FACTOR, GREATEST_FACTOR)
    factor = jnp.where(jnp.isnan(factor), 1, factor)
    return Pair(s, vectors.scale(factor, y), factor * s_y)
