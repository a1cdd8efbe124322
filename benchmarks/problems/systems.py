"""Large systems F(x) = 0 of the kinds that users bring to `root`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Field = Callable[[Array], Array]


class System(NamedTuple):
    """The equations `field(x) = 0` and where to start."""

    name: str
    field: Field
    x0: Array


def shifted(x: Array, offset: int, fill: float = 0.0) -> Array:
    """The vector of x[i + offset], with `fill` outside the range."""
    width = abs(offset)
    return jnp.pad(x, width, constant_values=fill)[width + offset :][: x.size]


def second_difference(x: Array) -> Array:
    """2xᵢ − xᵢ₋₁ − xᵢ₊₁, with zeros outside the range."""
    return 2 * x - shifted(x, -1) - shifted(x, 1)


def indices(x: Array) -> Array:
    """1, ..., n in the dtype of x."""
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def grid(n: int) -> Array:
    """The n interior points of a uniform mesh on [0, 1]."""
    return jnp.arange(1, n + 1) / (n + 1)


def broyden_tridiagonal(x: Array) -> Array:
    """Moré, Garbow and Hillstrom's problem 30."""
    return (3 - 2 * x) * x - shifted(x, -1) - 2 * shifted(x, 1) + 1


def broyden_banded(x: Array) -> Array:
    """Moré, Garbow and Hillstrom's problem 31."""
    band = sum(shifted(x * (1 + x), k) for k in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - band


def rosenbrock(x: Array) -> Array:
    """Moré, Garbow and Hillstrom's problem 21; n is even."""
    a, b = x.reshape(-1, 2).T
    return jnp.stack([10 * (b - a**2), 1 - a], axis=1).ravel()


def powell_singular(x: Array) -> Array:
    """Moré, Garbow and Hillstrom's problem 22; 4 divides n. The root is singular."""
    a, b, c, d = x.reshape(-1, 4).T
    rows = [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]
    return jnp.stack(rows, axis=1).ravel()


def trigonometric(x: Array) -> Array:
    """Moré, Garbow and Hillstrom's problem 26."""
    versine = 2 * jnp.sin(x / 2) ** 2  # 1 − cos x would cancel at the start, x = 1/n.
    return versine.sum() + indices(x) * versine - jnp.sin(x)


def discrete_integral(x: Array) -> Array:
    """Moré, Garbow and Hillstrom's problem 29, in O(n) by running sums."""
    t = indices(x) / (x.size + 1)
    cube = (x + t + 1) ** 3
    below = jnp.cumsum(t * cube)
    above = shifted(jnp.cumsum(((1 - t) * cube)[::-1])[::-1], 1)
    return x + ((1 - t) * below + t * above) / (2 * (x.size + 1))


def _diagonal(n: int) -> list[System]:
    t, zeros, ones = grid(n), jnp.zeros(n), jnp.ones(n)
    mild, severe = jnp.logspace(0, 2, n // 10), jnp.logspace(0, 4, n // 10)
    return [
        System("cubic", lambda x: x + x**3 - 2, zeros),
        System("exponential", jnp.expm1, t),
        System("weighted exponential", lambda x: (1 + 99 * t) / 10 * jnp.expm1(x), ones),
        System("exponential from below", lambda x: jnp.exp(x) - 100 * (1 + t), zeros),
        System("logarithm", lambda x: jnp.log(x) + t, 10 * ones),
        System("scaled 1e2", lambda x: mild * (x - 1) + (x - 1) ** 3, jnp.zeros_like(mild)),
        System("scaled 1e4", lambda x: severe * (x - 1) + (x - 1) ** 3, jnp.zeros_like(severe)),
        System("decreasing cubic", lambda x: 2 - x - x**3, zeros),
        System("decreasing exponential", lambda x: jnp.exp(-x) - x * (1 + 9 * t), 3 * ones),
        System("far arctan", lambda x: jnp.arctan(x - t), 10 * ones),
        System("far tanh", lambda x: jnp.tanh(x) + 0.01 * x - t / 2, 20 * ones),
        System("nonsmooth sine", lambda x: 2 * x - jnp.sin(jnp.abs(x)), 1 + t),
        System("nonsmooth kink", lambda x: jnp.maximum(x, 10 * x) + 1 - 2 * t, ones),
    ]


def _banded(n: int) -> list[System]:
    t, zeros, ones = grid(n), jnp.zeros(n), jnp.ones(n)
    signs = jnp.where(jnp.arange(n) % 2 == 0, 1.0, -1.0)

    def complementarity(x: Array) -> Array:
        return jnp.minimum(x, second_difference(x) + x / 2 + jnp.sin(20 * t))

    def indefinite(x: Array) -> Array:
        return signs * (1 + 4 * t) * x + 0.3 * (shifted(x, -1) + shifted(x, 1)) + jnp.sin(x) / 5 - 1

    return [
        System("Broyden tridiagonal", broyden_tridiagonal, -ones),
        System("Broyden banded", broyden_banded, -ones),
        System("tridiagonal exponential", lambda x: second_difference(x) + jnp.expm1(x), ones),
        System("decreasing banded", lambda x: t - second_difference(x) - x / 10 - x**3, zeros),
        System("complementarity", complementarity, ones),
        System("indefinite", indefinite, zeros),
        System("extended Rosenbrock", rosenbrock, jnp.tile(jnp.array([-1.2, 1]), n // 2)),
        System("extended Powell", powell_singular, jnp.tile(jnp.array([3.0, -1, 0, 1]), n // 4)),
    ]


def _two_point(n: int) -> list[System]:
    # Divided by h², or a residual of 1e-6 would say little about the error.
    t, zeros, h = grid(n), jnp.zeros(n), 1 / (n + 1)

    def bratu(u: Array) -> Array:
        return second_difference(u) / h**2 - 2 * jnp.exp(u)

    def troesch(u: Array) -> Array:
        return (2 * u - shifted(u, -1) - shifted(u, 1, fill=1.0)) / h**2 + 10 * jnp.sinh(10 * u)

    def burgers(u: Array) -> Array:
        return 0.01 * second_difference(u) / h**2 + (1 + u) * (u - shifted(u, -1)) / h - t

    return [
        System("Bratu 1-D", bratu, zeros),
        System("Troesch", troesch, zeros),
        System("convection-diffusion 1-D", burgers, zeros),
    ]


def _planar(side: int) -> list[System]:
    zeros, h = jnp.zeros(side**2), 1 / (side + 1)
    source = jnp.outer(grid(side), 1 - grid(side) ** 2).ravel()

    def neighbours(u: Array) -> list[Array]:
        p = jnp.pad(u.reshape(side, side), 1)
        return [q.ravel() for q in (p[:-2, 1:-1], p[2:, 1:-1], p[1:-1, :-2], p[1:-1, 2:])]

    def diffusion(u: Array) -> Array:
        return (4 * u - sum(neighbours(u))) / h**2

    def convection(u: Array) -> Array:
        west, east, south, north = neighbours(u)
        return diffusion(u) + 20 * (1 + u) * (east - west + north - south) / (2 * h) - 50 * source

    return [
        System("Bratu 2-D", lambda u: diffusion(u) - 6 * jnp.exp(u), zeros),
        System("convection-diffusion 2-D", convection, zeros),
        System("Helmholtz", lambda u: diffusion(u) - 60 * u + u**3 - source, zeros),
    ]


def _saddles(n: int) -> list[System]:
    t = grid(n // 2)

    def saddle(damping: float) -> Field:
        """Descent in a and ascent in b; the Jacobian is skew when `damping` is 0."""

        def field(x: Array) -> Array:
            a, b = jnp.split(x, 2)
            coupling = [(1 + t) * b + shifted(b, 1) / 2 - 1, t - (1 + t) * a - shifted(a, -1) / 2]
            return damping * (x + x**3) + jnp.concatenate(coupling)

        return field

    dampings = {"damped saddle": 1.0, "rotating saddle": 0.02, "bilinear saddle": 0.0}
    return [System(name, saddle(c), jnp.ones(2 * t.size)) for name, c in dampings.items()]


def _dense(n: int) -> list[System]:
    t = grid(n)
    mu = (jnp.arange(n) + 0.5) / n
    kernel = mu[:, None] / (mu[:, None] + mu[None, :]) / (2 * n)

    def chandrasekhar(albedo: float) -> Field:
        return lambda x: x - 1 / (1 - albedo * (kernel @ x))

    return [
        System("Chandrasekhar 0.9", chandrasekhar(0.9), jnp.ones(n)),
        System("Chandrasekhar 0.9999", chandrasekhar(0.9999), jnp.ones(n)),
        System("discrete integral", discrete_integral, t * (t - 1)),
        System("trigonometric", trigonometric, jnp.full(n, 1 / n)),
    ]


def large_systems(scale: float = 1.0) -> list[System]:
    """34 systems of 200 to 10,000 unknowns. `scale` multiplies the sizes, to expose overfitting."""

    def size(n: int) -> int:
        return 4 * max(1, round(scale * n / 4))

    return [
        *_diagonal(size(10_000)),
        *_banded(size(2_000)),
        *_two_point(size(200)),
        *_planar(round(48 * scale**0.5)),
        *_saddles(size(1_000)),
        *_dense(size(200)),
    ]
