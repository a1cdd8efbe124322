"""The systems on which the gradient-only and the projection methods were published."""

import jax.numpy as jnp
from jax import Array

from benchmarks.problems.systems import (
    System,
    broyden_banded,
    broyden_tridiagonal,
    discrete_integral,
    grid,
    indices,
    second_difference,
    shifted,
)


def boundary_value_systems(n: int = 10_000) -> dict[int, System]:
    """Systems of Huang and Liu (2017), Table 2, by their number there. Several are no gradients."""
    ones, h = jnp.ones(n), 1 / (n + 1)

    def symmetric_band(x: Array) -> Array:
        return (1 + x**2) * x + 1 - sum(shifted(x * (1 + x), k) for k in (-3, -2, -1, 1, 2, 3))

    def cosine_chain(x: Array) -> Array:
        # The zero before x₁ makes the first row x₁, as published.
        return jnp.cos(shifted(x, -1)) + x - 1

    def two_point(x: Array) -> Array:
        return 2 * x - shifted(x, -1) - shifted(x, 1, fill=1.0) + h**2 * (x + jnp.sin(x))

    def variably_dimensioned(x: Array) -> Array:
        s = indices(x) @ (x - 1)
        return x - 1 + indices(x) * s * (1 + 2 * s**2)

    return {
        2: System("cyclic quadratic", lambda x: x - 0.1 * jnp.roll(x, -1) ** 2, 2 * ones),
        8: System("symmetric band", symmetric_band, -ones),
        12: System("cosine chain", cosine_chain, ones / 2),
        13: System("two-point sine", two_point, ones),
        14: System("Broyden banded", broyden_banded, -ones),
        21: System("variably dimensioned", variably_dimensioned, 1 - indices(ones) / n),
        22: System("Broyden tridiagonal", broyden_tridiagonal, -ones),
    }


def monotone_systems(n: int = 1_000) -> list[System]:
    """Equations with (F(x) − F(y))ᵀ(x − y) ≥ 0, which the projection methods assume.

    The logarithm is monotone for −1 < x < n − 1, and the integral equation near its root.
    """
    t, ones, h = grid(n), jnp.ones(n), 1 / (n + 1)

    def exponential_cosine(x: Array) -> Array:
        return x - jnp.exp(jnp.cos(h * (shifted(x, -1) + x + shifted(x, 1))))

    def lower_bidiagonal(x: Array) -> Array:
        return 2 * x - shifted(x, -1) + jnp.sin(x) - 1

    def tridiagonal_linear(x: Array) -> Array:
        return shifted(x, -1) + 2.5 * x + shifted(x, 1) - 1

    def rotation(x: Array) -> Array:
        return x + x**3 + 2 * (shifted(x, 1) - shifted(x, -1)) - 1

    return [
        System("exponential", jnp.expm1, ones),
        System("weighted exponential", lambda x: (1 + t) * jnp.exp(x) - 1, ones),
        System("logarithm", lambda x: jnp.log1p(x) - x / n, ones),
        System("nonsmooth sine", lambda x: 2 * x - jnp.sin(jnp.abs(x)), ones),
        System("shifted nonsmooth sine", lambda x: x - jnp.sin(jnp.abs(x - 1)), 2 * ones),
        System("exponential cosine", exponential_cosine, ones),
        System("tridiagonal exponential", lambda x: second_difference(x) + jnp.expm1(x), ones),
        System("tridiagonal linear", tridiagonal_linear, -ones),
        System("lower bidiagonal", lower_bidiagonal, ones),
        System("cubic with rotation", rotation, ones),
        System("discrete integral", discrete_integral, t * (t - 1)),
    ]
