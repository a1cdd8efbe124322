"""What a manifold must provide, and the product manifold that has a factor for each leaf of x."""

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
        """A point of the manifold near x, or NaN if there is none. A point on it stays as it is."""

    def project_tangent(self, x: jax.Array, v: jax.Array) -> jax.Array:
        """The orthogonal projection of v onto the tangent space at x.

        The solver also uses it to transport tangent vectors from one iterate to the next.
        """

    def retract(self, x: jax.Array, v: jax.Array) -> jax.Array:
        """The point reached by the tangent step v from x. It is differentiated in v by `jvp`."""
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
    """A product of manifolds, which applies each factor's methods to its own leaf of a vector.

    Attributes:
        factors: The manifold of each leaf, or None for a leaf that is free.
        layout: The map between a vector and the flat list of its leaves.
    """

    factors: tuple[Manifold | None, ...]
    layout: Layout = dataclasses.field(metadata={"static": True})

    def map(self, function: Callable[..., jax.Array], free: Vector, *vectors: Vector) -> Vector:
        """Call `function` with each factor and that factor's leaf of each of `vectors`.

        Where a leaf has no manifold, the result takes the leaf of `free`.
        """
        rows = zip(self.factors, *map(self.layout.leaves, (free, *vectors)), strict=True)
        return self.layout.pack(
            [kept if m is None else function(m, *own) for m, kept, *own in rows]
        )

    def only(self, marks: "Product") -> "Product":
        """The product of only the marked factors, with all other leaves free.

        `marks` is this pytree with a flag for each leaf. One true flag marks the whole factor.
        """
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
