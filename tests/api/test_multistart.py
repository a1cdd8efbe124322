"""`multistart` on one device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import Status
from tests.problems import rosenbrock


def wells(x, right=1.0):
    return (x**2 - right**2) ** 2 + 0.1 * (x - right) ** 2


def test_best_is_the_lowest_finite_result(capsys):
    found = cgjax.multistart(wells, [-1.1, np.nan, 1.2], progress=True)
    assert found.best.success and found.best.x == pytest.approx(1)
    assert list(found.all.status) == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert found.all.x[0] < 0
    jax.effects_barrier()
    assert "3/3" in capsys.readouterr().err


def test_best_is_differentiable_beside_a_failed_start():
    def best(right):
        return cgjax.multistart(wells, jnp.array([-1.1, np.nan, 1.2]), right).best.x

    assert jax.jit(jax.grad(best))(1.0) == pytest.approx(1)


def test_refilled_lanes_match_vmap():
    rng = np.random.default_rng(0)
    starts = {"head": rng.uniform(-2, 2, 23), "tail": rng.uniform(-2, 2, (23, 2))}

    def fun(p):
        return rosenbrock(jnp.append(p["head"], p["tail"])), p["head"]

    keywords = {"has_aux": True, "tol": 1e-8, "bounds": (-1.5, 0.9), "history": True, "maxiter": 99}
    pooled = cgjax.multistart(fun, starts, chunk_size=4, **keywords).all
    plain = jax.vmap(lambda x0: cgjax.minimize(fun, x0, **keywords))(starts)
    assert pooled.success.all()
    np.testing.assert_array_equal(pooled.nfev, plain.nfev)
    np.testing.assert_allclose(pooled.aux, plain.x["head"], atol=1e-8)
    np.testing.assert_allclose(pooled.history.fun, plain.history.fun, atol=1e-6)


def test_100000_starts_in_bounded_memory():
    starts = np.random.default_rng(0).uniform(-2, 2, 100_000)
    solve = jax.jit(lambda x0s: cgjax.multistart(wells, x0s, tol=1e-8)).lower(starts).compile()
    assert solve(starts).all.success.all()
    # The states of all starts at once would take 200 numbers each.
    assert solve.memory_analysis().temp_size_in_bytes < 10 * starts.nbytes
