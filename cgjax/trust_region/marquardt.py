"""The step of Levenberg and Marquardt, from an orthogonal factorisation (Moré, 1978).

With z = D·s for the scales D, and J·D⁻¹ = QR, the model is ½‖Rz + Qᵀr‖² up to a constant. Its
minimiser within ‖z‖ ≤ radius solves the least-squares problem [R; √λ·I]·z = −[Qᵀr; 0] for some
damping λ ≥ 0. The normal equations are never formed, as they would square the condition number.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from cgjax.core import flat, manual_axes
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector
from cgjax.linalg import orthogonal
from cgjax.linalg.orthogonal import Factors
from cgjax.trust_region.protocol import Solution

# The search for the damping ends once the step is at most this many times the radius.
SLACK = 1.1
# It tries at most this many values, and then shortens the step to fit.
MOST_DAMPINGS = 12


@dataclasses.dataclass(frozen=True)
class Marquardt:
    """The `Subproblem` of a dense Jacobian.

    Attributes:
        like: A vector with the types of a step.
        factors: Those of J·D⁻¹, with the residual as the right-hand side.
        scales: The diagonal of D.
    """

    space: Space
    like: Vector
    factors: Factors
    scales: jax.Array
    radius: Scalar

    def curvature(self, step: Vector) -> tuple[Scalar, int]:
        return jnp.sum(self._image(step) ** 2), 0

    def solve(self, restrict: Operator, fixed: Vector | None, kept: None) -> tuple[Solution, None]:
        b = self.factors.b if fixed is None else self.factors.b + self._image(fixed)

        def try_damping(carry: tuple[jax.Array, ...]) -> Any:
            _, damping, length, slope, count = carry
            # Newton's method on 1/‖z‖ = 1/radius approaches the damping from below.
            damping += jnp.where(count > 0, (length / self.radius - 1) / slope**2, 0)
            z, r = self._damped(restrict, b, damping)
            length = flat.length(z)
            slope = flat.length(orthogonal.solve_transposed(r, z / length))
            return z, damping, length, slope, count + 1

        zero, inf = self.space.scalar(0), self.space.scalar(jnp.inf)
        first = b, zero, inf, zero, jnp.int32(0)
        z, damping, length, _, _ = jax.lax.while_loop(
            lambda carry: (carry[2] > SLACK * self.radius) & (carry[4] < MOST_DAMPINGS),
            try_damping,
            manual_axes.vary(first, self.space.separate_axes),
        )
        entries = z * jnp.minimum(SLACK * self.radius / length, 1) / self.scales
        entries += 0 if fixed is None else flat.flatten(self.space, fixed)
        step = flat.unflatten(entries, self.like)
        return Solution(step, self.curvature(step)[0], jnp.int32(0), damping), None

    def response(self, restrict: Operator, residual: jax.Array, damping: Scalar) -> Vector:
        """The step that the same damping would give for another residual."""
        z, _ = self._damped(restrict, flat.multiply(self.factors.q, residual), damping)
        return flat.unflatten(z / self.scales, self.like)

    def _image(self, step: Vector) -> jax.Array:
        return flat.multiply(self.factors.r, self.scales * flat.flatten(self.space, step))

    def _damped(self, restrict: Operator, b: jax.Array, damping: Scalar) -> tuple[jax.Array, ...]:
        """The z that minimises ‖Rz + b‖² + λ‖z‖² over the free unknowns, and the factor used."""
        ones = flat.unflatten(jnp.ones_like(b), self.like)
        columns = flat.flatten(self.space, restrict(ones))[:, None] * self.factors.r.T
        # A damping just above rounding picks the shortest step where the columns are dependent.
        least = self.space.eps**1.5 * jnp.sum(columns**2, 1)
        diagonal = jnp.sqrt(jnp.maximum(damping, jnp.where(least > 0, least, 1)))
        stacked = jnp.concatenate([columns, jnp.diag(diagonal)], 1)
        _, r, coordinates = orthogonal.factor(stacked, jnp.pad(b, (0, len(b))))
        return -orthogonal.solve_upper(r, coordinates), r
