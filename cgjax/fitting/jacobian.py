"""The residuals near a point, r + J·s, with their rows weighted for a robust loss."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.objective import conjugate
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Vector
from cgjax.fitting.cost import cost_of
from cgjax.implicit import modes
from cgjax.linalg.equilibration import weigh
from cgjax.xla.one_kernel.branches import if_needed

# Without forward mode, the rows of J are found this many at a time.
ROWS_AT_ONCE = 32


@dataclasses.dataclass(frozen=True)
class Linearised:
    """The residuals and their Jacobian J at x.

    Attributes:
        residuals: r(x), without weights.
        product: s ↦ J·s, without weights.
        weights: The factors for the rows of J and of r, or None if there are none.
    """

    space: Space
    x: Vector
    residuals: Vector
    product: Callable[[Vector], Vector]
    weights: tuple[Vector, Vector] | None

    @classmethod
    def at(cls, problem: Problem, x: Vector, least_curvature: float) -> "Linearised":
        """The residuals of a fit near x. `Cost.weights` explains `least_curvature`."""
        cost = cost_of(problem)
        residuals, product = jax.linearize(cost.residuals, x)
        return cls(problem.space, x, residuals, product, cost.weights(residuals, least_curvature))

    def weighted_residuals(self) -> Vector:
        """The r of the model ½‖r + Js‖²."""
        return self.residuals if self.weights is None else weigh(self.weights[1], self.residuals)

    def weighted(self, change: Vector) -> Vector:
        """A change of the residuals, weighted as the rows of J are."""
        return change if self.weights is None else weigh(self.weights[0], change)

    def multiply(self, step: Vector) -> Vector:
        """J·step."""
        product = self.product
        if modes.is_reverse_only(product, self.x):
            backward = modes.transpose(product, self.x)
            forward = modes.transpose_if_possible(backward, self.residuals, self.x)
            if forward is None:
                raise TypeError(
                    "A jax.custom_vjp in fun has a backward rule that JAX cannot transpose, and a "
                    "matrix-free fit needs forward mode. Give the function a jax.custom_jvp rule, "
                    "or pass the cost to cgjax.minimize."
                )
            product = forward
        return self.weighted(product(step))

    def multiply_adjoint(self, change: Vector) -> Vector:
        """Jᵀ·change, with complex numbers as pairs of real ones."""
        return conjugate(modes.transpose(self.product, self.x)(conjugate(self.weighted(change))))

    def columns(self) -> jax.Array:
        """The columns of J as a real matrix, stacked along the first axis."""
        space, x, residuals = self.space, self.x, self.residuals
        if not modes.is_reverse_only(self.product, x):
            entries = flat.flatten(space, x)
            units = jnp.zeros_like(entries)[None] + jnp.eye(len(entries), dtype=space.dtype)
            column = lambda unit: self.weighted(self.product(flat.unflatten(unit, x)))  # noqa: E731
            return jax.vmap(lambda unit: flat.flatten(space, column(unit)))(units)
        numbers = jnp.arange(len(flat.flatten(space, residuals)))

        def row(number: jax.Array) -> jax.Array:
            unit = flat.unflatten((numbers == number).astype(space.dtype), residuals)
            return flat.flatten(space, self.multiply_adjoint(unit))

        return jax.lax.map(row, numbers, batch_size=ROWS_AT_ONCE).T


def lengths(columns: jax.Array) -> jax.Array:
    """The length of each stacked column, even where its square would overflow or underflow."""
    plain, info = jnp.sqrt(jnp.sum(columns**2, 1)), jnp.finfo(columns.dtype)
    in_range = ((plain > info.tiny**0.4) & (plain < info.max**0.4)).all()
    return if_needed(~in_range, lambda: jax.vmap(flat.length)(columns), plain)
