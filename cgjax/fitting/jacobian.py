"""The residuals near a point, r + J·s, with their rows weighted for a robust loss.

A residual can be finite and smooth in the unknowns, and yet JAX gives NaN for its derivative. The
chain rule then multiplies zero by infinity, as for (t/τ)^β at t = 0, or for 1/(1 + eᶻ) once eᶻ
overflows. `ByColumns.columns` mends that for a matrix, and `derivatives.py` for products.
"""

import dataclasses

import jax
import jax.numpy as jnp

from cgjax.core import flat, vectors
from cgjax.core.problem import Problem
from cgjax.core.requests import request, request_operators
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise
from cgjax.fitting import derivatives
from cgjax.fitting.cost import cost_of
from cgjax.linalg import orthogonal
from cgjax.linalg.equilibration import weigh
from cgjax.xla.one_kernel.branches import if_needed


@dataclasses.dataclass(frozen=True)
class Linearised:
    """The residuals at x, and the weights of their rows.

    Attributes:
        residuals: r(x), without weights.
        weights: The factors for the rows of J and of r, or None if there are none.
    """

    problem: Problem
    x: Vector
    residuals: Vector
    weights: tuple[Vector, Vector] | None

    def weighted_residuals(self) -> Vector:
        """The r of the model ½‖r + Js‖²."""
        return self.residuals if self.weights is None else weigh(self.weights[1], self.residuals)

    def weighted(self, change: Vector) -> Vector:
        """A change of the residuals, weighted as the rows of J are."""
        return change if self.weights is None else weigh(self.weights[0], change)

    def change_to(self, residuals: Vector) -> jax.Array:
        """The weighted change from r(x) to these residuals, as a real array."""
        change = self.weighted(vectors.subtract(residuals, self.residuals))
        return flat.flatten(self.problem.space, change)


@dataclasses.dataclass(frozen=True)
class ByProducts(Linearised):
    """The residuals with products with their Jacobian J.

    Attributes:
        product: s ↦ J·s, without weights.
        adjoint: c ↦ Jᵀ·c, without weights, and with complex numbers as pairs of real ones.
    """

    product: Operator
    adjoint: Operator

    @classmethod
    def at(cls, problem: Problem, x: Vector, least_curvature: float) -> "ByProducts":
        """The residuals of a fit near x. `Cost.weights` explains `least_curvature`."""
        cost = cost_of(problem)
        residuals, (product, adjoint) = request_operators(derivatives.products, x, cost)
        weights = cost.weights(residuals, least_curvature)
        return cls(problem, x, residuals, weights, product, adjoint)

    def multiply(self, step: Vector) -> Vector:
        """J·step."""
        # A huge factor can overflow before it meets the zero that follows it.
        return self.weighted(blockwise(_finite_or_zero, self.product(step)))

    def multiply_adjoint(self, change: Vector) -> Vector:
        """Jᵀ·change."""
        return self.adjoint(self.weighted(change))

    def gradient(self) -> Vector:
        """Jᵀr, which is the gradient of the cost."""
        return self.multiply_adjoint(self.weighted_residuals())


@dataclasses.dataclass(frozen=True)
class ByColumns(Linearised):
    """The residuals with their Jacobian J as a real matrix, whose columns are stacked.

    Attributes:
        columns_by_jax: The weighted columns, which may not be finite.
    """

    columns_by_jax: jax.Array

    @classmethod
    def at(cls, problem: Problem, x: Vector, least_curvature: float) -> "ByColumns":
        """The residuals of a fit near x. `Cost.weights` explains `least_curvature`."""
        cost, space = cost_of(problem), problem.space
        residuals, columns = request(derivatives.columns, cost, space, x)
        weights = cost.weights(residuals, least_curvature)
        if weights is not None:
            columns *= flat.flatten(space, flat.for_both_parts(weights[0], residuals))[None]
        return cls(problem, x, residuals, weights, columns)

    def columns(self) -> jax.Array:
        """The columns, with differences in place of the entries that JAX does not find finite."""
        columns, space = self.columns_by_jax, self.problem.space
        is_finite = jnp.isfinite(columns)
        is_defined = jnp.isfinite(jnp.sum(flat.flatten(space, self.residuals)))
        wanted = is_defined & ~jnp.isfinite(jnp.sum(columns))
        known = jax.lax.stop_gradient(jnp.where(is_finite, columns, 0))
        return jnp.where(is_finite, columns, self._differences(known, wanted))

    def _differences(self, known: jax.Array, wanted: Scalar) -> jax.Array:
        """The columns by one-sided differences, if `wanted`. `known` holds their finite entries.

        Of the two sides, that with the smaller slope counts, as the other may leave a flat tail.
        """
        space = self.problem.space
        # JAX cannot differentiate the loop below in reverse mode.
        cost, box, like, residuals, weights = jax.lax.stop_gradient(
            (cost_of(self.problem), self.problem.box, self.x, self.residuals, self.weights)
        )
        frozen = dataclasses.replace(self, residuals=residuals, weights=weights)
        x, slopes = flat.flatten(space, like), abs(known).max(1)
        # An unknown near zero must still change the residuals by far more than their rounding.
        sizes = jnp.maximum(abs(x), _finite_or_zero((slopes * abs(x)).max() / slopes))
        spacings = space.eps**0.5 * jnp.where(sizes > 0, sizes, 1)

        def difference(number: Scalar, found: jax.Array) -> jax.Array:
            index, is_behind = number >> 1, number & 1 == 1
            own = jnp.arange(len(x), dtype=jnp.int32) == index
            moved = jnp.where(own, x + jnp.where(is_behind, -spacings, spacings), x)
            point = flat.unflatten(moved, like)
            point = point if box is None else box.clip(point)
            spacing = jnp.sum(flat.flatten(space, point) - x)
            new = frozen.change_to(cost.residuals(point)) / spacing
            old = orthogonal.row_at(found, index)
            return orthogonal.with_row(found, index, jnp.where(abs(new) < abs(old), new, old))

        count, none = jnp.where(wanted, jnp.int32(2 * len(x)), 0), jnp.full_like(known, jnp.inf)
        return _finite_or_zero(jax.lax.fori_loop(jnp.int32(0), count, difference, none))


def _finite_or_zero(array: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def lengths(columns: jax.Array) -> jax.Array:
    """The length of each stacked column, even where its square would overflow or underflow."""
    plain, info = jnp.sqrt(jnp.sum(columns**2, 1)), jnp.finfo(columns.dtype)
    in_range = ((plain > info.tiny**0.4) & (plain < info.max**0.4)).all()
    return if_needed(~in_range, lambda: jax.vmap(flat.length)(columns), plain)
