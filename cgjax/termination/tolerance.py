"""The test of a gradient against `tol`."""

import dataclasses

import jax.numpy as jnp

from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector
from cgjax.geometry.protocol import Geometry


@dataclasses.dataclass(frozen=True)
class GradientTolerance:
    """The test ‖g‖ ≤ `tol`. Without `tol`, only g = 0 meets it, and that alone is no success."""

    problem: Problem
    geometry: Geometry

    def norm(self, x: Vector, g: Vector) -> Scalar:
        """The norm that `tol` bounds."""
        return self.problem.norm(self.geometry.stationarity(x, g))

    def is_met(self, norm: Scalar, value: Scalar) -> Scalar:
        """Whether the norm meets `tol`. `value` is f, which scales a relative tolerance."""
        tol = 0.0 if self.problem.limits.tol is None else self.problem.limits.tol
        return norm <= (tol * jnp.fmax(1, 1 + value) if self.problem.settings.relative else tol)
