"""The norm of the gradient, and the bound that `tol` sets on it."""

import dataclasses

import jax.numpy as jnp

from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector
from cgjax.geometry.protocol import Geometry


@dataclasses.dataclass(frozen=True)
class GradientTolerance:
    """‖g‖ ≤ `tol`; without `tol`, g = 0."""

    problem: Problem
    geometry: Geometry

    def norm(self, x: Vector, g: Vector) -> Scalar:
        """The norm that `tol` bounds."""
        space, residual = self.problem.space, self.geometry.residual(x, g)
        return (space.length if self.problem.settings.two_norm else space.max_norm)(residual)

    def is_met(self, norm: Scalar, value: Scalar) -> Scalar:
        """Whether the norm is small enough."""
        tol = 0.0 if self.problem.limits.tol is None else self.problem.limits.tol
        return norm <= (tol * jnp.fmax(1, 1 + value) if self.problem.settings.relative else tol)
