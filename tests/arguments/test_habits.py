"""JAX's checking modes, and the habits of Flax and SciPy users."""

import contextlib

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from tests.problems import ROSENBROCK_START, quadratic, rosenbrock

SOLVER = cgjax.solver(quadratic, method="fr", tol=1e-9)


@contextlib.contextmanager
def all_checks():
    with jax.debug_nans(), jax.debug_infs(), jax.checking_leaks(), jax.transfer_guard("disallow"):
        yield


def test_checking_modes_pass_the_solver():
    x0 = jnp.asarray(ROSENBROCK_START)
    watched = {"history": True, "callback": lambda x: x[0] > 9}
    with all_checks():
        results = [
            cgjax.minimize(rosenbrock, x0, bounds=(0, None), **watched),
            cgjax.root(lambda x: x - 1, x0, **watched),
            SOLVER.result(SOLVER.step(SOLVER.step(SOLVER.step(SOLVER.init(x0))))),
        ]
    for result in results:
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_checking_modes_trip_on_the_users_code():
    with jax.debug_nans(), pytest.raises(FloatingPointError, match="log"):
        cgjax.minimize(jnp.log, -1.0, method="fr")
    with jax.debug_infs(), pytest.raises(FloatingPointError, match="inf"):
        cgjax.minimize(jnp.log, 0.0, method="fr")
    kept = []
    with jax.checking_leaks(), pytest.raises(Exception, match="Leaked trace"):
        cgjax.minimize(lambda x: kept.append(x) or x**2, 1.0, method="fr")


def test_flax_serialization():
    start = SOLVER.init(ROSENBROCK_START)
    state = SOLVER.step(start)
    restored = flax.serialization.from_bytes(start, flax.serialization.to_bytes(state))
    assert SOLVER.result(restored).nit == 1
    chex.assert_trees_all_equal(SOLVER.step(restored), SOLVER.step(state))


def test_scipy_habits():
    bounds = zip([-1, -1, -1], [0.5, 2, 2], strict=True)
    result = cgjax.minimize(quadratic, [0, 0, 0], (), "CG", jax.grad(quadratic), bounds=bounds)
    np.testing.assert_allclose(result["x"], [0.5, 1, 1])
    assert "nit" in result and dict(result)["message"] == result.message
    assert result.get("hess_inv") is None
    with pytest.raises(KeyError, match="It has: x, fun"):
        result["hess_inv"]
