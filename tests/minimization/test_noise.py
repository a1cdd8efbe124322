"""Objectives at the edge of their domain, with flat directions, or far noisier than ε·|f|."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from benchmarks.problems import practice
from cgjax import Status

BOTH_PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
WITH_AND_WITHOUT_MEMORY = pytest.mark.parametrize("memory", [None, 0])


@BOTH_PRECISIONS
@WITH_AND_WITHOUT_MEMORY
def test_no_step_stays_outside_the_domain(dtype, memory):
    c = np.linspace(0, 6, 30, dtype=dtype)
    result = cgjax.minimize(lambda x: jnp.sum(x * jnp.log(x) + c * x), c * 0 + 1, memory=memory)
    assert result.success
    np.testing.assert_allclose(result.x, np.exp(-1 - c), rtol=100 * np.finfo(dtype).eps ** 0.7)


@WITH_AND_WITHOUT_MEMORY
def test_lines_that_leave_the_domain_do_not_end_at_its_edge(memory):
    """Least squares with entropy, built around known minimisers. Most first lines cross x = 0."""

    def solve(matrix, answer, x0):
        def fun(x):
            return jnp.sum((matrix @ (x - answer)) ** 2) / 2 + x @ (jnp.log(x / answer) - 1)

        return cgjax.minimize(fun, x0, tol=1e-8, memory=memory)

    rng = np.random.default_rng(0)
    answers, starts = rng.uniform(0.05, 1, (40, 10)), rng.uniform(0.1, 5, (40, 10))
    results = jax.vmap(solve)(rng.normal(size=(40, 12, 10)), answers, starts)
    assert results.success.sum() >= 38
    np.testing.assert_allclose(results.x[results.success], answers[results.success], atol=1e-7)


@WITH_AND_WITHOUT_MEMORY
@pytest.mark.parametrize("tol", [None, 1e-8])
def test_a_constant_penalty_is_never_taken_for_a_minimum(memory, tol):
    """Its gradient is zero. Both an interpolated step and a probe can cross into it."""

    def solve(x0, centre, rate):
        def fun(x):
            return jnp.where(
                x < 1, jnp.where(rate > 0, jnp.exp(-rate * x), (x - centre) ** 2), 1e10
            )

        return cgjax.minimize(fun, x0, tol=tol, memory=memory)

    cases = np.array([[0, 2, 0], [0.5, 1.5, 0], [0.3, 1.1, 0], [0, 0, 3], [0.5, 0, 1]])
    results = jax.vmap(solve)(*cases.T)
    assert (results.fun < 3).all() and not results.success.any()
    np.testing.assert_allclose(results.x, 1, atol=1e-6)


@BOTH_PRECISIONS
@WITH_AND_WITHOUT_MEMORY
def test_infinite_slope_against_a_bound_is_held(dtype, memory):
    def fun(x):
        return jnp.sqrt(x[0]) + (x[1] - 30) ** 2 / 100

    bounds = [0, -np.inf], [8, np.inf]
    result = cgjax.minimize(
        fun, dtype([1, 0]), bounds=scipy.optimize.Bounds(*bounds), memory=memory
    )
    assert result.success and result.jac[0] == np.inf
    np.testing.assert_allclose(result.x, [0, 30], rtol=1e-5)


@WITH_AND_WITHOUT_MEMORY
def test_likelihood_whose_terms_cancel_in_float32(memory):
    counts = np.round(-3000 * np.log((np.arange(10) + 0.5) / 10)).astype(np.float32)

    def fun(x):
        return practice.negative_binomial().fun(jnp.stack([x[0], -jnp.log(x[1])]), counts)

    starts = np.float32([[8, 5], [7, 2], [9, 0.5], [6, 10]])
    results = jax.vmap(lambda x0: cgjax.minimize(fun, x0, memory=memory))(starts)
    assert results.success.all()
    np.testing.assert_allclose(results.x, np.tile([7.9715, 0.9024], (4, 1)), atol=2e-3)


@BOTH_PRECISIONS
def test_length_scales_that_drift_to_infinity_end_in_a_prompt_success(dtype):
    loss = practice.gaussian_process()
    joint = jax.jit(lambda x: jax.value_and_grad(loss.fun)(x, *loss.data))
    for seed in range(4):
        result = cgjax.minimize(loss.fun, loss.start(seed, dtype), loss.args(dtype))
        assert result.success and result.nfev < 500
        lowest = scipy.optimize.minimize(joint, np.float64(result.x), jac=True).fun
        assert result.fun == pytest.approx(lowest, abs=1e-3 if dtype == np.float32 else 1e-8)


@pytest.mark.optimised
def test_tolerance_inside_the_noise_ends_promptly():
    """Chance decides when a solve last makes progress, so the median needs many starts."""
    loss = practice.poisson()
    starts = np.stack([loss.start(seed, float) for seed in range(64)])
    for tol in (1e-9, 1e-10, 1e-11, 1e-13):
        results = jax.vmap(lambda x0, tol=tol: cgjax.minimize(loss.fun, x0, loss.data, tol=tol))(
            starts
        )
        met = np.abs(results.jac).max(axis=1) <= tol
        expected = np.where(met, Status.CONVERGED, Status.PRECISION_LOSS)
        np.testing.assert_array_equal(results.status, expected)
        assert np.median(results.nfev) < 1200 and results.nfev.max() < 4000
    assert not met.all()


def test_steps_that_lead_nowhere_end_in_a_prompt_failure():
    """The gradient is that of a vortex, so every step is downhill by its slopes."""
    result = cgjax.minimize(
        lambda x: 1e12 + 0 * x[0], [1.0, 0.0], jac=lambda x: jnp.array([-x[1], x[0]]) + x / 9, tol=0
    )
    assert result.status == Status.LINE_SEARCH_FAILED and result.nfev < 1000
