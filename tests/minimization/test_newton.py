"""Newton-CG."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from tests.problems import rosenbrock

START = np.array([1.2, 0.5, 0.3, -0.3])


def test_the_users_products_are_used_and_counted():
    products = []

    def hessp(x, v):
        def on_host(x, v):
            products.append(1)
            return scipy.optimize.rosen_hess_prod(np.array(x), np.array(v))

        return jax.pure_callback(on_host, x, x, v)

    result = cgjax.minimize(rosenbrock, START, method="trust-krylov", hessp=hessp, tol=1e-9)
    assert result.success and result.method == "Newton-CG" and result.nhev == len(products)
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_it_leaves_a_saddle_that_the_gradient_never_shows(tol):
    def solve(x0, depth):
        def fun(x):
            return x[0] ** 2 + x[1] ** 4 / 4 - depth * x[1] ** 2 / 2

        return cgjax.minimize(fun, x0, method="Newton-CG", tol=tol)

    results = jax.vmap(solve)(np.array([[0, 0], [1.0, 0], [0, 0]]), np.array([4.0, 0.01, -1]))
    assert results.success.all()
    np.testing.assert_allclose(abs(results.x), [[0, 2], [0, 0.1], [0, 0]], atol=1e-6)


def test_it_finds_a_minimum_close_to_the_edge_of_the_domain():
    matrix, centre = np.array([[2.0, 1, 0], [1, 3, -2], [0, -20, 40]]), np.array([0.1, 0.2, 0.05])

    def fun(x):
        return jnp.where((x > 0).all(), jnp.sum((matrix @ (x - centre)) ** 2), 1e10)

    starts = np.random.default_rng(0).uniform(0.1, 5, (50, 3))
    results = jax.vmap(lambda x0: cgjax.minimize(fun, x0, method="Newton-CG"))(starts)
    assert results.success.all()
    np.testing.assert_allclose(np.asarray(results.x) - centre, 0, atol=1e-9)


def test_bounds_and_max_step():
    path, bounds = [START.clip(-2, 0.6)], [(-2, 0.6)] * 4
    keywords = {"bounds": bounds, "max_step": 0.2, "callback": cgjax.on_host(path.append)}
    result = cgjax.minimize(rosenbrock, START, method="Newton-CG", **keywords)
    peer = scipy.optimize.minimize(
        scipy.optimize.rosen, np.array(result.x), bounds=bounds, tol=1e-14
    )
    assert result.success and result.x[0] == 0.6
    assert result.fun == pytest.approx(peer.fun, rel=1e-10)
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() <= 0.2 + 1e-12


def test_an_exact_preconditioner_needs_one_product_a_step():
    curvature = np.logspace(0, 8, 50)
    result = cgjax.minimize(
        lambda x: curvature @ (x - 0.1) ** 2 / 2,
        np.zeros(50),
        method="Newton-CG",
        preconditioner=lambda x, g: g / curvature,
        tol=1e-6,
    )
    assert result.success and result.nit == 1
    np.testing.assert_allclose(result.x, 0.1)


def test_on_a_sphere_it_goes_from_the_highest_eigenvector_to_the_lowest():
    eigenvalues, sphere = np.arange(1.0, 7), cgjax.manifolds.Sphere()
    result = cgjax.minimize(
        lambda x: eigenvalues @ (x * x.conj()).real,
        np.eye(6, dtype=complex)[5],
        method="Newton-CG",
        manifold=sphere,
    )
    assert result.success and result.fun == pytest.approx(1, abs=1e-14) and result.nit < 20


def test_it_steps_and_resumes_from_a_checkpoint():
    solver = cgjax.solver(rosenbrock, method="Newton-CG", tol=1e-8)
    state = solver.step(solver.init(START))
    saved = [np.array(leaf) for leaf in jax.tree.leaves(state)]
    state = cgjax.restore_state(saved, solver.init(START))
    while solver.result(state).status == cgjax.Status.RUNNING:
        state = solver.step(state)
    assert solver.result(state).success and solver.result(state).nhev > 0
    np.testing.assert_allclose(solver.result(state).x, 1, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cgjax.minimize(rosenbrock, START, method="TNC", l1=1.0), "cannot honour l1"),
        (lambda: cgjax.minimize(rosenbrock, START, method="TNC", memory=3), "do not apply"),
        (lambda: cgjax.minimize(rosenbrock, START, hessp=lambda x, v: v), "hessp applies to"),
        (lambda: cgjax.nonlinear_cg("Newton-CG"), "has a trust region"),
        (
            lambda: dataclasses.replace(cgjax.Method.named("TNC"), interpolate=True),
            "no other parts",
        ),
    ],
)
def test_misuse(call, message):
    with pytest.raises(ValueError, match=message):
        call()
