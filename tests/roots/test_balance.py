"""The weights of the equations, on diagonal systems whose rows have known sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax.roots import balance
from tests.roots.parts import point_at, problem_of

PROBLEM = problem_of(lambda x: x, np.ones(3))
plan = jax.jit(balance.plan)


@jax.jit
def take_sample(state, rows):
    change = 1e-8 * rows * balance.direction(PROBLEM, state)[0]
    return balance.take_sample(PROBLEM, state, (np.zeros(3),), (change,))


def measure(rows, at_rounding=False):
    """The state after a measurement, and whether each sample renewed the weights."""
    state, renewals = plan(balance.init(PROBLEM), np.int32(1000), at_rounding), []
    while state.measuring:
        state, renewed = take_sample(state, np.array(rows, float))
        renewals.append(bool(renewed))
    return state, renewals


def test_the_last_sample_evens_out_the_rows():
    rows = np.array([1e-9, 1, 1e12])
    state, renewals = measure(rows)
    assert renewals[-1] and not any(renewals[:-1])
    weighted = rows * state.weights[0]
    # The entries of the random vectors have sizes from ½ to 1.
    assert weighted.max() <= 2 * weighted.min()


@pytest.mark.parametrize("at_rounding", [False, True])
def test_a_mild_spread_matters_only_for_the_last_digits(at_rounding):
    state, _ = measure([1, 3, 20], at_rounding)
    assert bool((state.weights[0] != 1).any()) == at_rounding


@pytest.mark.parametrize("size", [0, np.nan, np.inf])
def test_a_row_that_cannot_be_measured_keeps_its_weight(size):
    state, renewals = measure([size, 1, 1e6])
    assert renewals[-1] and state.weights[0][0] == 1


def test_measurements_spare_short_solves_and_cost_long_ones_little():
    state, samples = balance.init(PROBLEM), []
    for calls in range(1000):
        state = plan(state, np.int32(calls), False)
        if state.measuring:
            samples.append(calls)
            state, _ = take_sample(state, np.ones(3))
    assert 20 < samples[0] < 50 and samples[-1] > 300 and len(samples) <= 20


def test_rows_twelve_orders_apart_are_all_solved_in_float32():
    rng = np.random.default_rng(0)
    rows, b = np.float32(10 ** rng.uniform(-6, 6, 300)), np.float32(rng.uniform(1, 2, 300))
    result = cgjax.root(lambda x: rows * (4 * x - jnp.roll(x, 1) - b), np.ones_like(b), maxfev=300)
    expected = np.linalg.solve(4 * np.eye(300) - np.roll(np.eye(300), 1, 0), b)
    assert result.success
    np.testing.assert_allclose(result.x, expected, rtol=1e-5)


def test_steps_at_rounding_bring_only_one_measurement():
    state = plan(balance.init(PROBLEM), np.int32(0), True)
    assert state.measuring
    assert not plan(state._replace(samples_left=np.int32(0)), np.int32(5), True).measuring


def test_weighting_a_point_can_be_undone():
    state = balance.init(PROBLEM)._replace(weights=(np.array([2.0, 3, 2]),))
    point = balance.weighted(PROBLEM, state, point_at(PROBLEM, [1, 1, 3]))
    assert point.norm == pytest.approx(7)
    np.testing.assert_allclose(balance.undo(state, point.residual)[0], [1, 1, 3])
