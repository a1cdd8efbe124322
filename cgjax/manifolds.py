"""Manifolds for `minimize(..., manifold=)`, and the protocol for your own."""

from cgjax.core.manifold import Manifold
from cgjax.geometry.manifolds import Grassmann, Oblique, PositiveDefinite, Sphere, Stiefel

__all__ = ["Grassmann", "Manifold", "Oblique", "PositiveDefinite", "Sphere", "Stiefel"]
