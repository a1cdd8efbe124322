"""`root` on steep, badly scaled and broken systems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from benchmarks.problems.rough_systems import FAMILIES
from benchmarks.stress_roots import Case, stress
from cgjax import Status
from tests.problems import Calls

SMOOTH = ("exponential", "sinh", "sigmoid", "logarithm")
FENCED = ("NaN outside", "penalty outside")  # A local method can jam at the edge of these.


@pytest.mark.parametrize("case", [Case(1, "float32", "free"), Case(2, "float64", "free")], ids=str)
def test_a_slice_of_the_stress_benchmark(case):
    batches = dict(stress(cgjax, case, seed=0, count=24))
    assert batches.keys() == FAMILIES.keys()
    assert [name for name, v in batches.items() if v.false.any() or v.risen.any()] == []
    assert np.mean([batches[name].success for name in SMOOTH]) >= 0.9
    assert np.mean([batches[name].success for name in FENCED]) >= 0.7


@jax.jit
def solve_steep(x0, c, steepness, weights):
    return cgjax.root(lambda v: weights * (1e-9 * jnp.expm1(steepness * v) - c), x0)


@pytest.mark.parametrize(
    ("c", "steepness", "weights"),
    [
        (np.linspace(0.1, 10, 300), 40, 1),
        (np.geomspace(0.1, 10, 300), 40, 1),
        (np.geomspace(1e-3, 1e3, 300), 40, 1),
        (np.linspace(0.1, 10, 300), 4000, 1),
        (np.linspace(0.1, 10, 300), 40, np.geomspace(1e-12, 1e12, 300)),
    ],
)
def test_many_steep_equations_of_uneven_size(c, steepness, weights):
    arguments = np.full(300, 24 / steepness), c, steepness, weights * np.ones(300)
    result = solve_steep(*map(np.float32, arguments))
    assert result.success and result.nfev <= 300, result
    np.testing.assert_allclose(result.x, np.log1p(c / 1e-9) / steepness, rtol=2e-6)
    assert solve_steep(result.x, *map(np.float32, arguments[1:])).success


TRAPS = {
    "a penalty before the root": (lambda x: jnp.where(x > 1, x, 1e10), 3),
    "a wall before the root": (lambda x: x + 1e12 * jnp.maximum(1 - x, 0), 3),
    "a small jump": (lambda x: jnp.expm1(x - 1) + jnp.where(x > 1, 1e-4, -1e-4), 3),
    "a near miss far from zero": (lambda x: (x - 1000) ** 2 + 0.1, 1003),
    "an underflow before NaN": (lambda x: jnp.where(x > 0, jnp.exp(-1 / x), jnp.nan), 1),
    "an underflow before a penalty": (lambda x: jnp.where(x > 0, jnp.exp(-1 / x), 1e10), 1),
    "a residual with no reciprocal": (lambda x: 2e38 + 0 * x, 1),
}


@jax.jit
def solve_trap(x0, index, maxfev):
    curves = [curve for curve, _ in TRAPS.values()]
    return cgjax.root(lambda x: jax.lax.switch(index, curves, x), x0, maxfev=maxfev)


@pytest.mark.parametrize("name", TRAPS)
def test_no_root_is_no_success(name):
    result = solve_trap(np.float32(TRAPS[name][1]), list(TRAPS).index(name), 5000)
    assert result.status == Status.STALLED, result


def test_an_exact_zero_is_not_trusted_for_lack_of_calls():
    result = solve_trap(np.float32(0.001), list(TRAPS).index("an underflow before NaN"), 1)
    assert result.fun == 0 and result.status == Status.MAX_EVALUATIONS


def test_a_solve_that_is_cut_short_returns_the_best_point_seen():
    fun = Calls(lambda x: jnp.arctan(x - 1))

    def has_risen(x):
        return jnp.abs(x - 1) > 2.5

    result = cgjax.root(fun, 3.0, callback=has_risen)
    assert result.status == Status.STOPPED
    assert abs(result.fun) == pytest.approx(np.abs(np.arctan(fun.take() - 1)).min())
