"""The residuals near a point, r + J·s, with their rows weighted for a robust loss.

A residual can be finite and smooth in the unknowns, and yet JAX gives NaN for its derivative. The
chain rule then multiplies zero by infinity, as for (t/τ)^β at t = 0, or for 1/(1 + eᶻ) once eᶻ
overflows. `columns` and `with_finite_factors` mend that, for a matrix and for products.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cgjax.core import flat, vectors
from cgjax.core.objective import conjugate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise
from cgjax.fitting.cost import cost_of
from cgjax.implicit import modes
from cgjax.linalg import orthogonal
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

    problem: Problem
    x: Vector
    residuals: Vector
    product: Callable[[Vector], Vector]
    weights: tuple[Vector, Vector] | None

    @classmethod
    def at(cls, problem: Problem, x: Vector, least_curvature: float) -> "Linearised":
        """The residuals of a fit near x. `Cost.weights` explains `least_curvature`."""
        cost = cost_of(problem)
        residuals, product = jax.linearize(cost.residuals, x)
        return cls(problem, x, residuals, product, cost.weights(residuals, least_curvature))

    def with_finite_factors(self) -> "Linearised":
        """The same, with products in which zero times an infinite slope is zero.

        The factors of the chain rule are the leaves of `product`. An infinite one becomes huge, so
        that a slope which is truly infinite stays steep. A NaN, which comes from a discarded branch
        or from an overflow, becomes zero.
        """
        data = set(map(id, jax.tree.leaves(self.problem)))

        def finite(factor: Any) -> Any:
            if id(factor) in data or not jnp.issubdtype(factor.dtype, jnp.floating):
                return factor
            huge = float(jnp.finfo(factor.dtype).max) ** 0.5
            return jnp.nan_to_num(factor, posinf=huge, neginf=-huge)

        return dataclasses.replace(self, product=jax.tree.map(finite, self.product))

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
        # A huge factor can overflow before it meets the zero that follows it.
        return self.weighted(blockwise(_finite_or_zero, product(step)))

    def multiply_adjoint(self, change: Vector) -> Vector:
        """Jᵀ·change, with complex numbers as pairs of real ones."""
        return conjugate(modes.transpose(self.product, self.x)(conjugate(self.weighted(change))))

    def gradient(self) -> Vector:
        """Jᵀr, which is the gradient of the cost."""
        return self.multiply_adjoint(self.weighted_residuals())

    def columns(self) -> jax.Array:
        """The columns of J as a real matrix, stacked along the first axis.

        Entries that JAX does not find to be finite come from differences instead.
        """
        columns, space = self.columns_by_jax(), self.problem.space
        is_finite = jnp.isfinite(columns)
        is_defined = jnp.isfinite(jnp.sum(flat.flatten(space, self.residuals)))
        wanted = is_defined & ~jnp.isfinite(jnp.sum(columns))
        known = jax.lax.stop_gradient(jnp.where(is_finite, columns, 0))
        return jnp.where(is_finite, columns, self._differences(known, wanted))

    def change_to(self, residuals: Vector) -> jax.Array:
        """The weighted change from r(x) to these residuals, as a real array."""
        change = self.weighted(vectors.subtract(residuals, self.residuals))
        return flat.flatten(self.problem.space, change)

    def columns_by_jax(self) -> jax.Array:
        """`columns`, which may not be finite."""
        space, x, residuals = self.problem.space, self.x, self.residuals
        if not modes.is_reverse_only(self.product, x):
            entries = flat.flatten(space, x)
            # A slope in a huge unknown may underflow, where the effect of doubling it does not.
            sizes = flat.power_of_two(jnp.maximum(abs(jax.lax.stop_gradient(entries)), 1))
            units = sizes[None] * jnp.eye(len(entries), dtype=space.dtype)
            column = lambda unit: self.weighted(self.product(flat.unflatten(unit, x)))  # noqa: E731
            return jax.vmap(lambda unit: flat.flatten(space, column(unit)))(units) / sizes[:, None]
        numbers = jnp.arange(len(flat.flatten(space, residuals)))

        def row(number: jax.Array) -> jax.Array:
            unit = flat.unflatten((numbers == number).astype(space.dtype), residuals)
            return flat.flatten(space, self.multiply_adjoint(unit))

        return jax.lax.map(row, numbers, batch_size=ROWS_AT_ONCE).T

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
