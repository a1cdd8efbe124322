"""The weights of the equations, on diagonal systems whose rows have known sizes."""

import jax
import numpy as np
import pytest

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
    state, renewals = plan(balance.init(PROBLEM), np.int32(balance.FIRST_AFTER), at_rounding), []
    while state.measuring:
        state, renewed = take_sample(state, np.array(rows, float))
        renewals.append(bool(renewed))
    return state, renewals


def test_the_last_sample_evens_out_the_rows():
    rows = np.array([1e-9, 1, 1e12])
    state, renewals = measure(rows)
    assert renewals == [False] * (balance.SAMPLES - 1) + [True]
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


def test_measurements_come_ever_more_rarely():
    state, started = balance.init(PROBLEM), []
    for calls in range(300):
        state = plan(state, np.int32(calls), False)
        if state.measuring:
            started.append(calls)
            state = state._replace(samples_left=np.int32(0))
    assert started == [balance.FIRST_AFTER * balance.BACKOFF**k for k in range(3)]


def test_steps_at_rounding_bring_only_one_measurement():
    state = plan(balance.init(PROBLEM), np.int32(0), True)
    assert state.measuring
    assert not plan(state._replace(samples_left=np.int32(0)), np.int32(5), True).measuring


def test_weighting_a_point_can_be_undone():
    state = balance.init(PROBLEM)._replace(weights=(np.array([2.0, 3, 2]),))
    point = balance.weighted(PROBLEM, state, point_at(PROBLEM, [1, 1, 3]))
    assert point.norm == pytest.approx(7)
    np.testing.assert_allclose(balance.undo(state, point.residual)[0], [1, 1, 3])
