"""The geometry of simple bounds: an active-set method on projected paths (Bertsekas, 1982)."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.box import Box, clip, without
from cgjax.core.objective import Evaluation
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise
from cgjax.geometry.euclidean import Euclidean
from cgjax.geometry.protocol import Face


@dataclasses.dataclass(frozen=True)
class Bounded(Euclidean):
    """Paths bend along the box, and unknowns that the gradient presses against it are held."""

    space: Space
    box: Box
    is_linear = False

    def project(self, x: Vector) -> Vector:
        return self.box.clip(x)

    def read(self, x: Vector, evaluation: Evaluation) -> Evaluation:
        """Replace an infinite slope against a bound, as of √x at 0, by the largest finite number.

        The solver would otherwise reject the point for its gradient.
        """

        def capped(held: jax.Array, slope: jax.Array) -> jax.Array:
            largest = jnp.finfo(slope.dtype).max
            return jnp.where(held, clip(slope, -largest, largest), slope)

        g = evaluation.g
        return evaluation._replace(g=blockwise(capped, self.box.binding(x, g), g))

    def report(self, x: Vector, g: Vector) -> Vector:
        """Restore the infinite slopes that `read` replaced."""
        return blockwise(lambda v: jnp.where(abs(v) == jnp.finfo(v.dtype).max, v * jnp.inf, v), g)

    def stationarity(self, x: Vector, g: Vector) -> Vector:
        return self.box.projected_gradient(x, g)

    def released(self, x: Vector, g: Vector) -> Vector:
        return self.box.released(x, g)

    def face(self, x: Vector, g: Vector) -> Face:
        restrict = functools.partial(without, self.box.binding(x, g))
        return Face(restrict, restrict, lambda d: restrict(self._unblocked(x, d)))

    def slope_terms(self, x: Vector, d: Vector, alpha: Scalar, to: Vector, g: Vector) -> Vector:
        return vectors.products(g, self._unblocked(to, d))

    def first_kink(self, x: Vector, d: Vector) -> Scalar:
        return self.box.reach(self.space, x, d)

    def _unblocked(self, x: Vector, d: Vector) -> Vector:
        """d, with zeros for the unknowns that it would take straight out of the box."""
        return without(self.box.blocked(x, d), d)
