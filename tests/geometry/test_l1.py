"""L1 penalties, against scikit-learn and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression

import cgjax

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(20, 30)), RNG.normal(size=20)
ZERO = np.zeros(30)
close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-7)


def squares(b, y=Y):
    return jnp.mean((X.astype(b.dtype) @ b - y.astype(b.dtype)) ** 2) / 2


def lasso(weight, positive=False):
    model = Lasso(weight, fit_intercept=False, positive=positive, tol=1e-13, max_iter=10**5)
    return model.fit(X, Y).coef_


def assert_same(found, expected, atol=1e-7):
    np.testing.assert_array_equal(found == 0, expected == 0)
    close(found, expected, atol=atol)


@pytest.mark.parametrize("method", [None, "CG", "BFGS"])
def test_lasso(method):
    for x0 in (ZERO, np.linspace(-3, 3, 30)):
        result = cgjax.minimize(squares, x0, method=method, l1=0.05, tol=1e-9)
        assert result.success and np.abs(result.jac).max() <= 1e-9
        assert_same(result.x, lasso(0.05))
        close(result.fun, squares(result.x) + 0.05 * np.abs(result.x).sum(), atol=1e-14)


def test_path_in_float32():
    weights = np.float32([5, 0.2, 0.05, 0.02, -1])
    path = jax.vmap(lambda l1: cgjax.minimize(squares, ZERO.astype(np.float32), l1=l1))(weights)
    assert path.status.tolist() == [0, 0, 0, 0, cgjax.Status.NON_FINITE]
    for found, weight in zip(path.x, weights[:-1], strict=False):
        assert_same(found, lasso(weight), atol=1e-4)


def test_logistic_regression_with_a_free_intercept():
    def loss(p):
        logits = X @ p["w"] + p["b"]
        return jnp.sum(jax.nn.softplus(logits) - np.float64(Y > 0.5) * logits)

    result = cgjax.minimize(loss, {"w": ZERO, "b": 0.0}, l1={"w": 1.0, "b": None})
    peer = LogisticRegression(l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5, random_state=0)
    peer.fit(X, Y > 0.5)
    assert result.success
    assert_same(result.x["w"], peer.coef_[0])
    close(result.x["b"], peer.intercept_[0])


@pytest.mark.parametrize("positive", [False, True])
def test_derivatives_on_the_support(positive):
    def solved(weights, y):
        result = cgjax.minimize(
            squares, ZERO, y, l1=weights, bounds=(0, None) if positive else None
        )
        return (result.x, result.fun), result.x

    jacobian = (jax.jacfwd if positive else jax.jacrev)(solved, (0, 1), has_aux=True)
    (of_x, of_value), x = jax.jit(jacobian)(np.full(30, 0.05), Y)
    b = lasso(0.05, positive)
    assert_same(x, b)
    inverse = np.linalg.pinv((X * (b != 0)).T @ (X * (b != 0)) / 20)
    close(of_x[0], -inverse * np.sign(b))
    close(of_x[1], inverse @ X.T / 20)
    close(of_value[0], np.abs(b))
    close(of_value[1], (Y - X @ b) / 20)


def test_no_derivative_at_a_kink():
    def solved(weight, lower):
        keywords = {"l1": weight, "bounds": (lower, None)}
        return cgjax.minimize(lambda x: (x - 1) ** 2 / 2, 3.0, **keywords).x

    slopes = jax.jit(jax.grad(solved, (0, 1)))
    close(slopes(0.5, -1.0), [-1, 0])
    close(slopes(2.0, -1.0), [0, 0])
    close(slopes(2.0, 0.5), [0, 1])
    assert np.isnan(slopes(1.0, -1.0)[0])  # x is about to leave zero
    np.testing.assert_array_equal(slopes(2.0, 0.0), [0, np.nan])  # x follows the bound one way


def test_loose_solution_in_the_wrong_orthant_has_no_derivative():
    def solved(c):
        return cgjax.minimize(lambda x: (x - c) ** 2 / 2, 0.01, l1=1e-3, tol=0.1).x

    slope = jax.jit(jax.grad(solved))
    close(slope(0.02), 1)
    assert np.isnan(slope(-0.01))


def test_multistart_and_solver():
    found = cgjax.multistart(squares, RNG.normal(size=(3, 30)), l1=0.1)
    for x in found.all.x:
        assert_same(x, lasso(0.1))
    solver = cgjax.solver(squares, l1=0.1)
    state = solver.init(ZERO)
    while solver.result(state).status == cgjax.Status.RUNNING:
        state = solver.step(jax.tree.map(np.array, state))
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))
    assert_same(solver.result(state).x, lasso(0.1))


@pytest.mark.parametrize(
    ("x0", "keywords", "error", "message"),
    [
        (ZERO, {"l1": -1}, ValueError, "negative"),
        (ZERO, {"l1": np.nan}, ValueError, "NaN"),
        (ZERO, {"l1": np.inf}, ValueError, "infinite"),
        (ZERO, {"l1": True}, TypeError, "weights"),
        (ZERO, {"l1": 1j}, ValueError, "complex"),
        (ZERO, {"l1": np.ones(3)}, ValueError, "broadcast"),
        ({"a": ZERO}, {"l1": {"b": 1}}, ValueError, "pytree prefix"),
        (ZERO + 0j, {"l1": 1}, TypeError, "real unknowns"),
        (ZERO, {"l1": 1, "method": "mdyhs+"}, ValueError, "cannot honour l1"),
    ],
)
def test_bad_input(x0, keywords, error, message):
    with pytest.raises(error, match=message):
        cgjax.minimize(lambda x: jax.tree.leaves(x)[0].real.sum(), x0, **keywords)


@pytest.mark.parametrize("method", [None, "CG"])
def test_a_tiny_weight_recovers_a_sparse_signal(method):
    """Basis pursuit. Most points fit the data, and only the faint penalty tells them apart."""

    def solve(matrix, signal):
        def misfit(x):
            return jnp.sum((matrix @ (x - signal)) ** 2) / 2

        return cgjax.minimize(misfit, jnp.zeros(100), method=method, l1=1e-5)

    rng = np.random.default_rng(1)
    signals = np.zeros((6, 100))
    signals[:, :4] = rng.uniform(0.5, 2, (6, 4)) * [1, -1, 1, -1]
    results = jax.vmap(solve)(rng.normal(size=(6, 30, 100)), signals)
    assert results.success.all() and results.njev.max() < 500
    close(results.x, signals, atol=1e-5)
