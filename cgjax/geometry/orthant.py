"""The geometry of an L1 penalty, which is linear within each orthant (Andrew and Gao, 2007).

Unlike in that paper, only the entries of a direction that start from zero must agree in sign with
steepest descent, which is the two-metric projection of Schmidt (2010).
"""

import dataclasses

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.box import without
from cgjax.core.objective import Evaluation
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, magnitudes
from cgjax.geometry.euclidean import Euclidean
from cgjax.geometry.protocol import Face, Geometry


@dataclasses.dataclass(frozen=True)
class Orthant(Euclidean):
    """Paths stop at zero, where an unknown is held until its slope exceeds its weight.

    `read` adds the penalty to the value but not to the gradient, so that differences of gradients
    have no jumps. The methods that need the penalty's slope add it themselves.

    Attributes:
        space: The space of the unknowns.
        weights: The penalty is the sum of these times |x|.
        within: The geometry without the penalty, which has the bounds if there are any.
    """

    space: Space
    weights: Vector
    within: Geometry
    is_linear = False

    def project(self, x: Vector) -> Vector:
        return self.within.project(x)

    def read(self, x: Vector, evaluation: Evaluation) -> Evaluation:
        value, g, aux = self.within.read(x, evaluation)
        penalty = self.space.dot(self.weights, magnitudes(x))
        return Evaluation(self.space.scalar(value) + penalty, g, aux)

    def report(self, x: Vector, g: Vector) -> Vector:
        return self.within.report(x, self._subgradient(x, g))

    def stationarity(self, x: Vector, g: Vector) -> Vector:
        return self.within.stationarity(x, self._subgradient(x, g))

    def released(self, x: Vector, g: Vector) -> Vector:
        return self.within.released(x, g)

    def face(self, x: Vector, g: Vector) -> Face:
        box = self.within.face(x, self._subgradient(x, g))
        held, signs = self._held(x, g), signs_ahead(x, g)

        def restrict(v: Vector) -> Vector:
            return without(held, box.restrict(v))

        def feasible(d: Vector) -> Vector:
            uphill = blockwise(lambda at, s, v: at & (s * v.real < 0), self._at_kink(x), signs, d)
            return without(held, without(uphill, box.feasible(d)))

        return Face(
            restrict,
            lambda v: restrict(with_penalty(v, self.weights, signs)),
            feasible,
            lambda move, v: with_penalty(v, self.weights, signs_ahead(x, move)),
        )

    def retract(self, x: Vector, step: Vector) -> Vector:
        to = self.within.retract(x, step)
        return without(self._opposed(x, to), to)

    def slope_terms(self, x: Vector, d: Vector, alpha: Scalar, to: Vector, g: Vector) -> Vector:
        moving, g = without(self._at_kink(to), d), with_penalty(g, self.weights, signs_ahead(to, g))
        return self.within.slope_terms(x, moving, alpha, to, g)

    def first_kink(self, x: Vector, d: Vector) -> Scalar:
        def rate(inward: jax.Array, v: jax.Array, step: jax.Array) -> jax.Array:
            return jnp.where(inward, jnp.abs(step / v), 0)

        to_zero = 1 / self.space.max_norm(blockwise(rate, self._opposed(x, d), x, d))
        to_bound = self.within.first_kink(x, d)
        return to_zero if to_bound is None else jnp.minimum(to_zero, to_bound)

    def _subgradient(self, x: Vector, g: Vector) -> Vector:
        """The subgradient of least norm of the penalised function."""
        return without(self._held(x, g), with_penalty(g, self.weights, signs_ahead(x, g)))

    def _at_kink(self, x: Vector) -> Vector:
        return blockwise(lambda v, w: (v == 0) & (w > 0), x, self.weights)

    def _held(self, x: Vector, g: Vector) -> Vector:
        """Marks the unknowns at zero whose slope is too small to overcome their weight."""
        return blockwise(lambda at, v, w: at & (abs(v) <= w), self._at_kink(x), g, self.weights)

    def _opposed(self, u: Vector, v: Vector) -> Vector:
        """Marks the penalised entries in which u and v have opposite signs."""
        agreement = vectors.products(*(blockwise(jnp.sign, side) for side in (u, v)))
        return blockwise(lambda a, w: (a < 0) & (w > 0), agreement, self.weights)


def with_penalty(g: Vector, weights: Vector, signs: Vector) -> Vector:
    """g plus the gradient of the penalty in the orthant with these signs."""
    return blockwise(lambda v, w, s: v + (w * s).astype(v.dtype), g, weights, signs)


def signs_ahead(x: Vector, g: Vector) -> Vector:
    """The orthant that a short step from x along −g lies in."""
    return blockwise(lambda v, slope: jnp.sign(jnp.where(v == 0, -slope, v).real), x, g)
