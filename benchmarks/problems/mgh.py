"""Problems 21 to 35 of Moré, Garbow and Hillstrom (1981), as sums of squares."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from benchmarks.problems.systems import (
    Field,
    broyden_banded,
    broyden_tridiagonal,
    discrete_integral,
    grid,
    indices,
    powell_singular,
    rosenbrock,
    second_difference,
    trigonometric,
)

_PENALTY_WEIGHT = 1e-5**0.5


class Objective(NamedTuple):
    """A function to minimise and its standard start."""

    name: str
    fun: Callable[[Array], Array]
    x0: Array


def _penalty_1(x: Array) -> Array:
    return jnp.append(_PENALTY_WEIGHT * (x - 1), x @ x - 0.25)


def _penalty_2(x: Array) -> Array:
    e, target = jnp.exp(x / 10), jnp.exp(indices(x) / 10)
    pairs = _PENALTY_WEIGHT * (e[1:] + e[:-1] - target[1:] - target[:-1])
    singles = _PENALTY_WEIGHT * (e[1:] - jnp.exp(-0.1))
    return jnp.hstack([x[0] - 0.2, pairs, singles, indices(x)[::-1] @ x**2 - 1])


def _variably_dimensioned(x: Array) -> Array:
    s = indices(x) @ (x - 1)
    return jnp.hstack([x - 1, s, s**2])


def _brown_almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + x.sum() - (x.size + 1), x.prod() - 1)


def _discrete_boundary_value(x: Array) -> Array:
    h = 1 / (x.size + 1)
    return second_difference(x) + h**2 * (x + h * indices(x) + 1) ** 3 / 2


def _linear_full_rank(x: Array) -> Array:
    return x - 2 * x.mean() - 1


def _linear_rank_1(x: Array) -> Array:
    return indices(x) * (indices(x) @ x) - 1


def _linear_rank_1_zero_ends(x: Array) -> Array:
    inner = indices(x)[1:-1]
    return jnp.pad((inner - 1) * (inner @ x[1:-1]), 1) - 1


def _chebyquad(x: Array) -> Array:
    # The recurrence, unlike cos(i·arccos), is defined when a trial point leaves [0, 1].
    def next_degree(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        return (current, 2 * (2 * x - 1) * current - previous), current.mean()

    _, means = lax.scan(next_degree, (jnp.ones_like(x), 2 * x - 1), length=x.size)
    even = indices(x)[1::2]
    return means.at[1::2].add(1 / (even**2 - 1))


def _sum_of_squares(name: str, residuals: Field, x0: Array) -> Objective:
    return Objective(name, lambda x: jnp.sum(residuals(x) ** 2), x0)


def mgh_problems(n: int = 10_000) -> dict[int, Objective]:
    """The problems by number, with as many residuals as unknowns where that is a choice.

    Three are capped at 100 unknowns: Penalty II has constants exp(n/10), the product in Brown's
    function overflows, and Chebyquad costs n². The extended problems round n down to whole blocks.
    """
    t, ones, small = grid(n), jnp.ones(n), min(n, 100)
    rows: list[tuple[str, Field, Array]] = [
        ("extended Rosenbrock", rosenbrock, jnp.tile(jnp.array([-1.2, 1]), n // 2)),
        ("extended Powell", powell_singular, jnp.tile(jnp.array([3.0, -1, 0, 1]), n // 4)),
        ("penalty I", _penalty_1, indices(ones)),
        ("penalty II", _penalty_2, ones[:small] / 2),
        ("variably dimensioned", _variably_dimensioned, 1 - indices(ones) / n),
        ("trigonometric", trigonometric, ones / n),
        ("Brown almost linear", _brown_almost_linear, ones[:small] / 2),
        ("discrete boundary value", _discrete_boundary_value, t * (t - 1)),
        ("discrete integral", discrete_integral, t * (t - 1)),
        ("Broyden tridiagonal", broyden_tridiagonal, -ones),
        ("Broyden banded", broyden_banded, -ones),
        ("linear full rank", _linear_full_rank, ones),
        ("linear rank 1", _linear_rank_1, ones),
        ("linear rank 1, zero ends", _linear_rank_1_zero_ends, ones),
        ("Chebyquad", _chebyquad, grid(small)),
    ]
    return {number: _sum_of_squares(*row) for number, row in enumerate(rows, start=21)}
