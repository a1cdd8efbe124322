"""The factored matrix against the dense one that JAX gives, and the shape of its band."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cgjax.arguments.problem import prepare_fit, prepare_minimum
from cgjax.arguments.start import read_start
from cgjax.core.constraints import Dual
from tests.clients.importing import import_or_skip

import_or_skip("asdex")

from cgjax.patterns import colouring, ordering  # noqa: E402

RANDOM = np.random.default_rng(0)
SIZE = 600
X = RANDOM.uniform(0.5, 1.5, SIZE)
SHUFFLE = RANDOM.permutation(SIZE)
TRIDIAGONAL = 3 * np.eye(SIZE) - np.eye(SIZE, k=1)


def chain(x):
    return jnp.sum(jnp.cosh(jnp.diff(x))) + jnp.sum(x**4)


def problem_of(fun, x=X, prepare=prepare_minimum, **keywords):
    start, layout = read_start(x)
    return prepare(fun, start, layout, (), {"preconditioner": "sparse", **keywords}).problem


def solved(problem, b, *given, is_free=True):
    matrix = problem.objective.precondition
    matrix = matrix.given(*given) if given else matrix

    def solve(b):
        return matrix.at(problem.space, problem.x0, lambda v: (jnp.where(is_free, v[0], 0),))((b,))

    # The solve's `stop_gradient` needs arrays, as a solve's own problem has.
    entries = jax.tree_util.Partial(matrix.entries)
    matrix = type(matrix)(entries, matrix.band, matrix.arguments)
    return jax.jit(solve)(b)[0]


CASES = {
    "shuffled": (lambda x: chain(x[SHUFFLE]), 12, 0),
    "computed indices": (lambda x: chain(x[jnp.arange(SIZE)[::-1] * 7 % SIZE]), 12, 0),
    "grid": (lambda x: chain(x) + jnp.sum(jnp.diff(x.reshape(-1, 20), axis=0) ** 2), 20, 0),
    "shared unknowns": (lambda x: chain(x) + jnp.sum(jnp.exp(x - x[7]) + (x - x[99]) ** 2), 12, 2),
    "matrix with zeros": (lambda x: jnp.sum((TRIDIAGONAL @ x) ** 4), 12, 0),
    "custom rule": (lambda x: chain(x) + jnp.sum(jax.nn.softplus(jnp.diff(x, 2))), 12, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_the_factor_is_that_of_the_hessian(name):
    fun, width, border = CASES[name]
    problem = problem_of(fun)
    assert problem.objective.precondition.band.shape[1:] == (width, border)
    np.testing.assert_allclose(jax.jit(jax.hessian(fun))(X) @ solved(problem, X), X, rtol=1e-9)


def test_held_unknowns_are_left_out():
    is_free = RANDOM.random(SIZE) < 0.7
    found = np.asarray(solved(problem_of(chain), X, is_free=is_free))
    hessian = np.asarray(jax.jit(jax.hessian(chain))(X))[is_free][:, is_free]
    np.testing.assert_allclose(hessian @ found[is_free], X[is_free], rtol=1e-10)
    assert not found[~is_free].any()


def test_a_wide_sum_costs_only_a_low_rank():
    def fun(x):
        return chain(x - x.mean()) + jnp.log(jnp.sum(x**2)) + jnp.sum(x) ** 2

    problem = problem_of(fun)
    assert problem.objective.precondition.band.shape[1:] == (12, 0)
    vectors = RANDOM.normal(size=(8, SIZE))
    steps = jax.vmap(lambda b: solved(problem, b))(vectors)
    assert np.linalg.matrix_rank(steps @ jax.jit(jax.hessian(fun))(X) - vectors, tol=1e-8) <= 3


def test_the_lagrangian_has_the_penalties_of_its_active_rows():
    def rows(x):
        return 1 - x[1:] * x[:-1]

    problem = problem_of(chain, constraints={"type": "ineq", "fun": rows})
    dual = Dual(np.full(SIZE - 1, 0.1), RANDOM.uniform(1, 2, SIZE - 1))

    def lagrangian(x):
        return chain(x) + jnp.sum(jnp.maximum(dual[0] - dual[1] * rows(x), 0) ** 2 / (2 * dual[1]))

    found = solved(problem, X, dual, problem.constraints.lower, problem.constraints.upper)
    np.testing.assert_allclose(jax.jit(jax.hessian(lagrangian))(X) @ found, X, rtol=1e-9)


def test_a_fit_has_the_normal_matrix():
    def residuals(x):
        return jnp.concatenate([jnp.diff(x**2), x * x[3] - 1])

    jacobian = jax.jit(jax.jacfwd(residuals))(X)
    problem = problem_of(residuals, prepare=prepare_fit, loss="linear", f_scale=1.0)
    np.testing.assert_allclose(jacobian.T @ jacobian @ solved(problem, X), X, rtol=1e-9)


def test_an_indefinite_matrix_is_shifted_until_it_has_a_factor():
    problem = problem_of(lambda x: jnp.sum(jnp.cos(3 * x) + x * jnp.roll(x, 1)))
    vectors = RANDOM.normal(size=(20, SIZE))
    products = vectors @ jax.vmap(lambda b: solved(problem, b))(vectors).T
    assert np.linalg.eigvalsh(products).min() > 0


def test_what_fits_no_band_leaves_blocks_on_the_diagonal():
    rows, columns = RANDOM.integers(0, 20_000, (2, 60_000))
    band, entries = ordering.band_of(20_000, rows, columns)
    assert band.shape[1:] == (ordering.DIAGONAL_WIDTH, 0) and (entries < 0).any()
    blocks = np.asarray(band.positions) // band.shape.width
    np.testing.assert_array_equal(entries >= 0, blocks[rows] == blocks[columns])


def test_new_data_are_not_analysed_again_but_new_indices_are(monkeypatch):
    calls, pattern_of = [], colouring.pattern_of
    monkeypatch.setattr(colouring, "pattern_of", lambda *a: calls.append(a) or pattern_of(*a))
    for weights, order in ((X, SHUFFLE), (0 * X, SHUFFLE), (X, SHUFFLE[::-1])):
        problem_of(lambda x, w=weights, order=order: jnp.sum(w[1:] * jnp.diff(x[order]) ** 6))
    assert len(calls) == 2
