"""Jacobians by differences, against closed forms."""

import jax
import numpy as np
import pytest

from cgjax.roots import differences

EPS = float(np.finfo(float).eps)
begin = jax.jit(differences.begin, static_argnums=0)
propose = jax.jit(differences.propose)
take_difference = jax.jit(differences.take_difference, static_argnums=0)


def measure(fun, x, box=None, explore=False):
    """The Jacobian at x, and the points at which it called `fun`."""
    x, points = np.array(x, float), []
    state = begin(EPS, x, fun(x), np.zeros((2, 2)))
    while not state.complete:
        points.append(np.asarray(propose(state, x, box)))
        state = take_difference(EPS, state, x, points[-1] - x, fun(points[-1]) - fun(x), explore)
    return np.asarray(state.matrix), np.array(points)


@pytest.mark.parametrize("units", [np.ones(2), np.array([1e-20, 1e20])])
def test_one_call_a_column_in_any_units(units):
    def fun(x):
        u, v = x / units
        return np.array([u * v, np.sin(u) + v**2])

    jacobian, points = measure(fun, [2, -3] * units)
    np.testing.assert_allclose(jacobian * units, [[-3, 2], [np.cos(2), -6]], rtol=1e-6)
    assert len(points) == 2


@pytest.mark.parametrize("tiny", [0, 1e-10, -1e-30])
def test_an_unknown_near_zero_is_moved_far_enough_to_show(tiny):
    matrix = np.array([[1.0, 2], [3, 4]])
    jacobian, _ = measure(lambda x: matrix @ x + 1, [tiny, 1])
    np.testing.assert_allclose(jacobian, matrix, rtol=1e-5)


def test_only_exploring_finds_a_slope_that_rounding_hides_entirely():
    def fun(x):
        return np.array([1e-12 * x[0] + 1, x[1]])

    assert measure(fun, [1, 1])[0][0, 0] == 0
    np.testing.assert_allclose(measure(fun, [1, 1], explore=True)[0][0, 0], 1e-12, rtol=1e-3)


def test_at_the_edge_of_the_domain_the_other_side_is_used():
    jacobian, _ = measure(lambda x: np.where(x <= 1, x**2, np.nan), [1, 1])
    np.testing.assert_allclose(jacobian, 2 * np.eye(2), rtol=1e-6)


def test_differences_lead_away_from_bounds():
    lower, upper = np.array([0.0, -1]), np.array([1.0, 0])
    jacobian, points = measure(np.square, [1, -1], box=(lower, upper))
    assert (lower <= points).all() and (points <= upper).all()
    np.testing.assert_allclose(jacobian, np.diag([2, -2]), rtol=1e-6)


def test_retries_end_where_no_neighbour_is_finite():
    jacobian, points = measure(lambda x: np.where((x == 1).all(), x, np.nan), [1, 1])
    assert not jacobian.any() and len(points) == 2 * (1 + differences.MAX_RETRIES)


def test_exact_columns_replace_the_estimate_and_non_finite_entries_are_zero():
    x, take_exact = np.ones(2), jax.jit(differences.take_exact, static_argnums=0)
    state = begin(EPS, x, x, np.full((2, 2), 7.0))
    for column in np.array([[1, np.inf], [3, 4]]):
        assert not state.complete
        state = take_exact(EPS, state, x, column)
    assert state.complete
    np.testing.assert_array_equal(state.matrix, [[1, 3], [0, 4]])
