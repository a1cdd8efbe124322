"""A manifold, or none, for each leaf of the unknowns."""

import dataclasses
from collections.abc import Callable

import jax

from cgjax.core.layout import Layout
from cgjax.core.vectors import Vector
from cgjax.geometry.manifolds import Manifold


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
