"""Manifolds for `minimize(..., manifold=)`, and the protocol for your own."""

from cgjax.geometry.manifolds import Grassmann, Manifold, Oblique, PositiveDefinite, Sphere, Stiefel

__all__ = ["Grassmann", "Manifold", "Oblique", "PositiveDefinite", "Sphere", "Stiefel"]
