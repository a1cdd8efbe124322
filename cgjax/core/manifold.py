"""What a manifold must provide, and the product of one for each leaf of the unknowns."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax

from cgjax.core.layout import Layout
from cgjax.core.vectors import Vector


class Manifold(Protocol):
    """A smooth set of arrays of one shape. Only `project` and `project_tangent` are required.

    The methods are traced, and may close over arrays. Tangent vectors are arrays shaped like x,
    with the inner product Re Σ ū·v. For another metric, define `embed` and `coordinates`: the
    other methods then see tangent vectors in coordinates that are orthonormal in it.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> class SumsToOne(cgjax.manifolds.Manifold):
        ...     def project(self, x):
        ...         return x - x.mean() + 1 / x.size
        ...     def project_tangent(self, x, v):
        ...         return v - v.mean()
        >>> print(cgjax.minimize(lambda x: x @ x, [3, 0], manifold=SumsToOne()).x.round(3))
        [0.5 0.5]
    """

    def project(self, x: jax.Array) -> jax.Array:
        """A point of the manifold near x, which is x if that is one; NaN if there is none."""

    def project_tangent(self, x: jax.Array, v: jax.Array) -> jax.Array:
        """The orthogonal projection of v onto the tangent space at x. It also transports."""

    def retract(self, x: jax.Array, v: jax.Array) -> jax.Array:
        """Where the tangent step v from x lands. It is differentiated in v, in forward mode."""
        return self.project(x + self.embed(x, v))

    def embed(self, x: jax.Array, v: jax.Array) -> jax.Array:
        """The rate of change of x that the coordinates v stand for. It is linear in v."""
        return v

    def coordinates(self, x: jax.Array, rate: jax.Array) -> jax.Array:
        """The inverse of `embed`."""
        return rate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product:
    """Applies each factor's methods to its own leaf of a vector. Free leaves pass through."""

    factors: tuple[Manifold | None, ...]
    layout: Layout = dataclasses.field(metadata={"static": True})  # of a flat list

    def map(self, function: Callable[..., jax.Array], free: Vector, *vectors: Vector) -> Vector:
        """`function(factor, *leaves of vectors)` on each manifold, and `free` elsewhere."""
        rows = zip(self.factors, *map(self.layout.leaves, (free, *vectors)), strict=True)
        return self.layout.pack(
            [kept if m is None else function(m, *own) for m, kept, *own in rows]
        )

    def only(self, marks: "Product") -> "Product":
        """With the factors for which `marks`, a tree like this one, holds a true leaf."""
        pairs = zip(self.factors, marks.factors, strict=True)
        return Product(tuple(m if any(jax.tree.leaves(k)) else None for m, k in pairs), self.layout)

    def project(self, x: Vector) -> Vector:
        """A point of the product near x."""
        return self.map(lambda m, x: m.project(x), x, x)

    def project_tangent(self, x: Vector, v: Vector) -> Vector:
        """The part of v that is tangent at x."""
        return self.map(lambda m, x, v: m.project_tangent(x, v), v, x, v)

    def embed(self, x: Vector, v: Vector) -> Vector:
        """The rate of change of x that the coordinates v stand for."""
        return self.map(lambda m, x, v: m.embed(x, v), v, x, v)

    def coordinates(self, x: Vector, rate: Vector) -> Vector:
        """The inverse of `embed`."""
        return self.map(lambda m, x, rate: m.coordinates(x, rate), rate, x, rate)
