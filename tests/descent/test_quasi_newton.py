"""The default method, and the quasi-Newton methods by their names."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.special import expit

import cgjax
from benchmarks.problems import practice
from tests.problems import ROSENBROCK_START, quadratic, rosenbrock


@pytest.mark.parametrize(
    ("size", "keywords", "name"),
    [
        (100_000, {}, "L-BFGS"),
        (100_001, {}, "CG"),
        (100_001, {"memory": 3}, "L-BFGS"),
        (2, {"memory": 0}, "CG"),
        (2, {"method": "L-BFGS-B", "bounds": (0, 1)}, "L-BFGS"),
        (2, {"method": "bfgs"}, "BFGS"),
        (2, {"method": "PRP+"}, "prp+"),
        (2, {"method": cgjax.Method(cgjax.directions.dai_yuan)}, "custom"),
    ],
)
def test_result_names_the_algorithm_that_ran(size, keywords, name):
    x0 = jax.ShapeDtypeStruct((size,), np.float64)
    assert jax.eval_shape(lambda x0: cgjax.minimize(quadratic, x0, **keywords), x0).method == name


def test_maxcor_is_memory():
    def stored(**keywords):
        state = jax.eval_shape(cgjax.solver(quadratic, **keywords).init, np.zeros(50))
        return {leaf.shape for leaf in jax.tree.leaves(state) if leaf.ndim == 2}

    assert stored(method="L-BFGS-B", options={"maxcor": 7}) == stored(memory=7) == {(7, 50)}
    direction = dataclasses.replace(cgjax.Method.named("L-BFGS").direction, memory=7)
    assert stored(method=cgjax.Method(direction)) == {(7, 50)}


def test_bfgs_refuses_a_preconditioner():
    keywords = {"method": "BFGS", "preconditioner": lambda x, g: g}
    for make in (cgjax.nonlinear_cg, functools.partial(cgjax.minimize, quadratic, np.zeros(2))):
        with pytest.raises(ValueError, match="matrix of its own"):
            make(**keywords)


@pytest.mark.parametrize(
    ("size", "keywords", "cause"),
    [
        (10_001, {"method": "BFGS"}, "full matrix"),
        (2, {"method": "BFGS", "memory": 5}, "keeps no curvature pairs"),
        (2, {"method": "L-BFGS", "memory": 0}, "at least 1"),
    ],
)
def test_senseless_choice_is_refused(size, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        cgjax.minimize(quadratic, np.zeros(size), **keywords)


def test_bfgs_within_bounds():
    result = cgjax.minimize(rosenbrock, ROSENBROCK_START, method="BFGS", bounds=(None, [0.5, 9]))
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-10)


def test_bfgs_needs_no_more_calls_than_scipy_on_unscaled_features():
    loss = practice.logistic()
    features, signs = loss.data

    def joint(w):
        margins = signs * (features @ w[1:] + w[0])
        pull = -signs * expit(-margins)
        value = np.logaddexp(0, -margins).sum() + w[1:] @ w[1:] / 2
        return value, np.r_[pull.sum(), pull @ features + w[1:]]

    x0 = loss.start(0, float)
    peer = scipy.optimize.minimize(joint, x0, jac=True, method="BFGS", tol=1e-4)
    result = cgjax.minimize(loss.fun, x0, loss.data, method="BFGS", tol=1e-4)
    assert result.success and result.nfev <= peer.nfev
    assert result.fun == pytest.approx(peer.fun, rel=1e-9)


@pytest.mark.parametrize("method", ["L-BFGS", "BFGS"])
def test_float32_fit_of_unknowns_a_million_times_apart(method):
    t = np.linspace(80, 760, 14, dtype=np.float32)
    truth = np.float32([240, 5.5e-4])

    def model(b):
        return b[0] * (1 - jnp.exp(-b[1] * t))

    def solve(start):
        return cgjax.minimize(
            lambda b: jnp.sum((model(b) - model(truth)) ** 2), start, method=method
        )

    starts = np.float32([500, 1e-4] * np.random.default_rng(0).uniform(0.8, 1.2, (16, 2)))
    np.testing.assert_allclose(jax.vmap(solve)(starts).x, np.tile(truth, (16, 1)), rtol=1e-3)
