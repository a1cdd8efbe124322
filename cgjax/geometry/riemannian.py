"""The geometry of manifolds: steps follow a retraction, and projection transports vectors."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.manifold import Manifold, Product
from cgjax.core.objective import Evaluation
from cgjax.core.vectors import Scalar, Vector
from cgjax.geometry.protocol import Face, Geometry


@dataclasses.dataclass(frozen=True)
class Riemannian:
    """A product of manifolds, one for each leaf that has one.

    Attributes:
        manifolds: The manifold of each leaf.
        flat: The geometry of the other leaves. Its bounds and penalty must not affect a leaf that
            is on a manifold.
    """

    manifolds: Product
    flat: Geometry
    is_linear = False

    def project(self, x: Vector) -> Vector:
        return self.manifolds.project(self.flat.project(x))

    def extent(self, x: Vector) -> Vector:
        return self.manifolds.map(_extent, self.flat.extent(x), x)

    def read(self, x: Vector, evaluation: Evaluation) -> Evaluation:
        value, g, aux = self.flat.read(x, evaluation)
        return Evaluation(value, self.manifolds.map(_gradient, g, x, g), aux)

    def report(self, x: Vector, g: Vector) -> Vector:
        return self.manifolds.embed(x, self.flat.report(x, g))

    def stationarity(self, x: Vector, g: Vector) -> Vector:
        return self.flat.stationarity(x, g)

    def released(self, x: Vector, g: Vector) -> Vector:
        return self.flat.released(x, g)

    def face(self, x: Vector, g: Vector) -> Face:
        flat = self.flat.face(x, g)
        tangent = functools.partial(self.manifolds.project_tangent, x)
        return flat._replace(
            restrict=lambda v: tangent(flat.restrict(v)),
            feasible=lambda d: tangent(flat.feasible(d)),
        )

    def retract(self, x: Vector, step: Vector) -> Vector:
        return self.manifolds.map(
            lambda m, x, v: m.retract(x, v), self.flat.retract(x, step), x, step
        )

    def slope_terms(self, x: Vector, d: Vector, alpha: Scalar, to: Vector, g: Vector) -> Vector:
        velocity = self.manifolds.map(_velocity, d, x, vectors.scale(alpha, d), d, to)
        # Before the first direction α is 0, where a user's retraction need have no derivative.
        return self.flat.slope_terms(x, vectors.choose(alpha > 0, velocity, d), alpha, to, g)

    def first_kink(self, x: Vector, d: Vector) -> Scalar | None:
        return self.flat.first_kink(x, d)

    def displacement(self, x: Vector, step: Vector, to: Vector) -> Vector:
        flat = self.flat.displacement(x, step, to)
        return self.manifolds.map(lambda m, to, v: m.project_tangent(to, v), flat, to, step)

    def chord(self, x: Vector, near: Vector) -> Vector:
        return self.manifolds.coordinates(x, vectors.subtract(near, x))

    def transport(self, x: Vector, to: Vector, v: Vector) -> Vector:
        return self.manifolds.project_tangent(to, v)


def _gradient(manifold: Manifold, x: jax.Array, g: jax.Array) -> jax.Array:
    """The Riemannian gradient in coordinates: the adjoint of `embed`, applied to g."""
    transposed = jax.linear_transpose(functools.partial(manifold.embed, x), g)
    once = manifold.project_tangent(x, transposed(g.conj())[0].conj())
    # Near a solution g is nearly normal, and the rounding error of projecting it can exceed its
    # tangent part. If a second projection removes nearly all that is left, that was only rounding
    # (Kahan's "twice is enough"). The gradient is then set to zero, but keeps its derivative.
    twice = manifold.project_tangent(x, once)
    vanishes = jnp.abs(twice).max() < jnp.finfo(g.dtype).eps ** 0.5 * jnp.abs(once).max()
    return twice - jax.lax.stop_gradient(jnp.where(vanishes, twice, 0))


def _velocity(
    manifold: Manifold, x: jax.Array, step: jax.Array, d: jax.Array, to: jax.Array
) -> jax.Array:
    """The derivative along d of the retraction at `step`, in the coordinates at its end `to`."""
    rate = jax.jvp(functools.partial(manifold.retract, x), (step,), (d,))[1]
    return manifold.coordinates(to, rate)


def _extent(manifold: Manifold, x: jax.Array) -> jax.Array:
    """The sizes of the entries, raised to their root mean square, since a retraction mixes them."""
    sizes = jnp.abs(manifold.coordinates(x, x))
    return jnp.maximum(sizes, jnp.sqrt(jnp.mean(sizes**2))).astype(x.dtype)
