"""All the ways in which a fit differentiates the user's residuals. Each can be one request."""

from typing import Any

import jax
import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.objective import conjugate
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector
from cgjax.fitting.cost import Cost
from cgjax.implicit import modes
from cgjax.linalg.equilibration import weigh

# Without forward mode, the rows of J are found this many at a time.
ROWS_AT_ONCE = 32


def columns(cost: Cost, space: Space, x: Vector) -> tuple[Vector, jax.Array]:
    """r(x), and the columns of J as a real matrix, stacked along the first axis."""
    residuals, product = jax.linearize(cost.residuals, x)
    if modes.is_reverse_only(product, x):
        numbers, adjoint = jnp.arange(len(flat.flatten(space, residuals))), _adjoint(product, x)

        def row(number: jax.Array) -> jax.Array:
            unit = flat.unflatten((numbers == number).astype(space.dtype), residuals)
            return flat.flatten(space, adjoint(unit))

        return residuals, jax.lax.map(row, numbers, batch_size=ROWS_AT_ONCE).T
    entries = flat.flatten(space, x)
    # A slope in a huge unknown may underflow, where the effect of doubling it does not.
    sizes = flat.power_of_two(jnp.maximum(abs(jax.lax.stop_gradient(entries)), 1))
    units = sizes[None] * jnp.eye(len(entries), dtype=space.dtype)
    scaled = jax.vmap(lambda unit: flat.flatten(space, product(flat.unflatten(unit, x))))(units)
    return residuals, scaled / sizes[:, None]


def products(x: Vector, cost: Cost) -> tuple[Vector, list[Operator]]:
    """r(x), and the products with J and with Jᵀ."""
    residuals, product = _with_finite_factors(cost, x)
    forward: Operator | None = product
    if modes.is_reverse_only(product, x):
        forward = modes.transpose_if_possible(modes.transpose(product, x), residuals, x)
    if forward is None:
        raise TypeError(
            "A jax.custom_vjp in fun has a backward rule that JAX cannot transpose, and a "
            "matrix-free fit needs forward mode. Give the function a jax.custom_jvp rule, "
            "or pass the cost to cgjax.minimize."
        )
    return residuals, [forward, _adjoint(product, x)]


def gradient(cost: Cost, x: Vector) -> Vector:
    """The gradient of the cost, even where JAX would multiply zero by an infinite slope."""
    residuals, product = _with_finite_factors(cost, x)
    for factors in reversed(cost.weights(residuals, 1.0) or ()):
        residuals = weigh(factors, residuals)
    return _adjoint(product, x)(residuals)


def slope_overflows(cost: Cost, space: Space, x: Vector, step: Vector) -> tuple[Scalar, Scalar]:
    """Whether forward mode can find J·step, and whether that product then holds NaN."""
    _, product = jax.linearize(cost.residuals, x)
    if modes.is_reverse_only(product, x):
        return jnp.bool(False), jnp.bool(False)
    return jnp.bool(True), jnp.isnan(jnp.sum(flat.flatten(space, product(step))))


def _with_finite_factors(cost: Cost, x: Vector) -> tuple[Vector, Operator]:
    """r(x) and s ↦ J·s, in which zero times an infinite slope is zero.

    The factors of the chain rule are the leaves of the product. An infinite one becomes huge, so
    that a slope which is truly infinite stays steep. A NaN, which comes from a discarded branch or
    from an overflow, becomes zero.
    """
    residuals, product = jax.linearize(cost.residuals, x)
    data = set(map(id, jax.tree.leaves(cost)))

    def finite(factor: Any) -> Any:
        if id(factor) in data or not jnp.issubdtype(factor.dtype, jnp.floating):
            return factor
        huge = float(jnp.finfo(factor.dtype).max) ** 0.5
        return jnp.nan_to_num(factor, posinf=huge, neginf=-huge)

    return residuals, jax.tree.map(finite, product)


def _adjoint(product: Operator, like: Vector) -> Operator:
    return lambda change: conjugate(modes.transpose(product, like)(conjugate(change)))
