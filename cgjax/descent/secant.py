"""The curvature pair that a step gives to a quasi-Newton method."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise
from cgjax.descent.protocol import Step

# The correction in `secant_pair` multiplies y by at least this factor.
LEAST_FACTOR = 0.3
# It multiplies y by at most this factor.
GREATEST_FACTOR = 3.0


class Pair(NamedTuple):
    """A step s, the change y in the gradient over it, and their product sᵀy."""

    s: Vector
    y: Vector
    s_y: Scalar

    def shows_curvature(self) -> Scalar:
        """Whether sᵀy is positive, and safe to divide by."""
        return (self.s_y > 1 / jnp.finfo(self.s_y.dtype).max ** 0.9) & (self.s_y < jnp.inf)


def secant_pair(space: Space, step: Step) -> Pair:
    """The step's pair, with y scaled to match the curvature at the end of the step.

    sᵀy is the mean curvature over the step. The cubic through the values and slopes at both ends
    gives the curvature where the next step starts (Biggs, 1971).
    """
    s = step.s or vectors.scale(step.alpha, step.d)
    y = vectors.subtract(step.g, step.gprev)
    if step.known:
        s_y, s_g = step.alpha * step.known["d", "y"], step.alpha * step.known["d", "g"]
    else:
        # y is set to zero for unknowns that did not move and are still held, as at a bound. The
        # pair then describes the Hessian of the other unknowns alone.
        y = blockwise(
            lambda move, free, full: jnp.where(move == 0, free, full), s, step.face.restrict(y), y
        )
        # The cubic needs the slope just before the end of the step, which may be at a kink.
        g = step.face.incoming(s, step.g)
        s_y, s_g = space.reduce([vectors.products(s, y), vectors.products(s, g)])
    factor = jnp.clip(6 * (step.fall + s_g) / s_y - 2, LEAST_FACTOR, GREATEST_FACTOR)
    # Without a reliable fall in f, which is then NaN, y stays as it is.
    factor = jnp.where(jnp.isnan(factor), 1, factor)
    return Pair(s, vectors.scale(factor, y), factor * s_y)
