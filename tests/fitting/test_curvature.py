"""Large residuals can cancel the curvature of the Gauss–Newton model, which must hide no fall."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import Status

MODELS = {"dense": {}, "matrix-free": {"preconditioner": lambda x, g: g}}
SIZE = 6
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


@pytest.mark.parametrize("model", MODELS)
def test_a_gentle_slope_is_followed(model):
    """A peak that is narrower than the spacing of the data has a shoulder in its cost near here."""
    years, truth = np.linspace(1947, 1971, 12, dtype=np.float32), np.float32([1957.86, 2.52])
    starts = np.float32([1960.79, 0.9] + 0.02 * np.random.default_rng(0).normal(size=(40, 2)))

    def peak(p):
        return jnp.exp(-(((years - p[0]) / p[1]) ** 2) / 2)

    def solve(start):
        return cgjax.least_squares(lambda p: peak(p) - peak(truth), start, **MODELS[model])

    result = jax.vmap(solve)(starts)
    assert result.success.all()
    np.testing.assert_allclose(abs(result.x), np.tile(truth, (40, 1)), atol=1e-3)


@functools.cache
def fit_from_stationary_point(model):
    """The cost is ½(‖u‖² + (1 − au₀² − bu₀³)²) for a rotation u of x. Its start has no slope."""

    def solve(a, b, maxfev):
        def fun(x):
            u = ROTATION @ x["used"]
            return u, 1 - a * u[0] ** 2 - b * u[0] ** 3

        start = {"used": np.zeros(SIZE), "unused": 1.0}
        return cgjax.least_squares(fun, start, maxfev=maxfev, **MODELS[model])

    return jax.jit(solve)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("a", "b"),
    [(3.0, 0.0), (0.501, 0.0), (0.5, 1.0), (0.5, 0.0), (0.45, 0.0)],
    ids=["a saddle", "a slight saddle", "an inflection", "a quartic minimum", "a weak minimum"],
)
def test_a_start_without_slope_is_left_unless_it_is_a_minimum(model, a, b):
    u = np.polynomial.Polynomial([0, 1])
    cost = (u**2 + (1 - a * u**2 - b * u**3) ** 2) / 2
    result = fit_from_stationary_point(model)(a, b, 10_000)
    assert result.success
    assert result.cost == pytest.approx(cost(cost.deriv().roots().real).min(), abs=1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_a_saddle_is_no_success_however_few_calls_are_allowed(model):
    for maxfev in range(1, 60):
        result = fit_from_stationary_point(model)(3.0, 0.0, maxfev)
        assert result.nfev <= maxfev
        assert result.status == Status.MAX_EVALUATIONS or result.cost == pytest.approx(11 / 72)


def test_a_saddle_is_left_where_jax_has_no_gradient():
    def fun(x):
        u = ROTATION @ x
        return u, 1 - 0.6 * u[0] ** 2, jnp.sqrt(np.zeros(1) / (9 + u[1]))

    result = cgjax.least_squares(fun, np.zeros(SIZE))
    assert result.success and result.cost == pytest.approx(35 / 72)


def test_a_maximum_on_a_bound_is_left():
    def solve(lower, upper):
        return cgjax.least_squares(lambda x: (x, 1 - x**2), 0.0, bounds=(lower, upper))

    result = jax.vmap(solve)(np.array([0.0, -9, 0]), np.array([9.0, 0, 0]))
    assert result.success.all()
    np.testing.assert_allclose(result.x, [0.5**0.5, -(0.5**0.5), 0])


def test_a_robust_fit_does_not_stay_between_two_clusters():
    """The cost is log(1 + (x − 3)²) + log(1 + (x + 3)²), which is least where x² is 8."""
    result = cgjax.least_squares(lambda x: x - np.array([-3.0, 3.0]), 0.0, loss="cauchy")
    assert result.success and abs(result.x) == pytest.approx(8**0.5)


def test_small_residuals_take_few_calls_to_confirm():
    t = np.linspace(0, 5, 40)
    y = 2 * np.exp(-1.3 * t) + 0.5 + 0.01 * np.random.default_rng(0).normal(size=40)

    def solve(start):
        return cgjax.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y, start)

    again = solve(solve(np.ones(3)).x)
    assert again.success and again.nfev <= 6
