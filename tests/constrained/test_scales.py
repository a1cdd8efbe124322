"""Solves whose start says nothing of their scales, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from benchmarks import stress_constrained
from cgjax import Status


def in_precision(precision, solve, *numbers):
    with jax.enable_x64(precision == "float64"):
        return jax.device_get(solve(*(np.asarray(v, precision) for v in numbers)))


@jax.jit
def can(x0, volume):
    row = {"type": "eq", "fun": lambda x: np.pi * x[0] ** 2 * x[1] - volume}
    area = lambda x: 2 * np.pi * x[0] * (x[0] + x[1])  # noqa: E731
    return cgjax.minimize(area, x0, bounds=(0, None), constraints=row)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("start", [0, 1, 100])
@pytest.mark.parametrize("volume", [1e-15, 750, 1e12])
def test_the_corner_where_a_row_is_flat_is_left(precision, start, volume):
    result = in_precision(precision, can, [start, start], volume)
    radius = (volume / (2 * np.pi)) ** (1 / 3)
    assert result.success
    np.testing.assert_allclose(result.x, [radius, 2 * radius], rtol=1e-3)
    np.testing.assert_allclose(result.multipliers[0], 2 / radius, rtol=1e-2)


def test_a_row_that_the_bounds_rule_out_is_infeasible():
    assert in_precision("float32", can, [1, 1], -1).status == Status.INFEASIBLE


@jax.jit
def in_a_wedge(x0, unit, target, slope, rows, limits):
    """Minimise ‖x/unit − target‖² where `slope` is 0, or else slope·x, with rows·x ≤ limits."""

    def fun(x):
        return jnp.where(jnp.any(slope != 0), slope @ x, jnp.sum((x / unit - target) ** 2))

    return cgjax.minimize(fun, x0, constraints={"type": "ineq", "fun": lambda x: limits - rows @ x})


wedge = functools.partial(in_precision, "float32", in_a_wedge)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("unit", [(1e-9, 1e-9), (1e-9, 1), (1e9, 1e9), (1e6, 1)])
def test_a_limit_holds_in_any_unit(start, unit):
    result = wedge([start, start], unit, [2, 2], [0, 0], np.eye(2), unit)
    assert result.success
    np.testing.assert_allclose(result.x, unit, rtol=1e-4)
    np.testing.assert_allclose(result.multipliers[0], 2 / np.array(unit), rtol=1e-2)


@pytest.mark.parametrize("slope", [(0, 0), (-1, -2)], ids=["quadratic", "linear"])
def test_a_solution_at_zero_is_reached_although_it_has_no_scale(slope):
    result = wedge([1, 3], [1, 1], [0, 0], slope, [[1, 0], [1, 3]], [0, 0])
    assert result.success and abs(result.x).max() <= 1e-6


@pytest.mark.parametrize("height", [1, 1e9])
def test_a_far_vertex_is_not_taken_for_an_unbounded_problem(height):
    """The rows y ≥ x/100 and y ≤ height leave a long, thin wedge."""
    result = wedge([0, 0], [1, 1], [0, 0], [-1, 0], [[0.01, -1], [0, 1]], [0, height])
    assert result.success
    np.testing.assert_allclose(result.x, [100 * height, height], rtol=1e-3)


def test_an_open_wedge_is_unbounded():
    result = wedge([0, 0], [1, 1], [0, 0], [-1, 0], [[0.01, -1], [-1, 1]], [0, 1])
    assert result.status == Status.UNBOUNDED


def test_a_far_feasible_set_is_not_taken_for_an_empty_one():
    """At the start, no move by less than 1e4 changes these rows in float32."""
    result = wedge([1, 1], [1, 1], [0, 0], [1, 1], -np.eye(2), [-1e12, -2e12])
    assert result.success
    np.testing.assert_allclose(result.x, [1e12, 2e12], rtol=1e-4)


def test_isotonic_regression_takes_about_as_many_steps_at_any_scale():
    @jax.jit
    def solve(y):
        rising = {"type": "ineq", "fun": jnp.diff}
        return cgjax.minimize(lambda x: jnp.sum((x - y) ** 2), 0 * y, constraints=rising)

    counts = np.random.default_rng(0).poisson(1e6 + 100 * np.arange(30))
    pooled, steps = scipy.optimize.isotonic_regression(counts).x, []
    for scale in (1e-12, 1e-6, 1, 1e3):
        result = in_precision("float32", solve, scale * counts)
        assert result.success
        np.testing.assert_allclose(result.x, scale * pooled, rtol=2e-5)
        steps.append(result.nit)
    assert max(steps) <= 3 * min(steps)


def test_a_line_on_years_is_not_left_in_its_valley(default_promotion):
    counts = stress_constrained.stress_everyday("line on years", "float32", 2, seed=0, count=40)
    assert counts["false"] == counts["misjudged"] == 0 and counts["solved"] >= 38
