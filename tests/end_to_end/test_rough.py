"""Steep walls, penalties and barriers. The answers are closed forms, or come from SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn import datasets, preprocessing

import cgjax
from benchmarks import stress
from benchmarks.problems import rough

pytestmark = pytest.mark.optimised

METHODS = pytest.mark.parametrize("method", ["L-BFGS", "CG", "BFGS"])
BOTH_PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])

MATRIX = np.array([[2.0, 1, 0], [1, 3, -2], [0, -2, 4]])
CENTRE = np.array([0.1, 0.2, 0.05])


def bowl(x):
    return jnp.sum((MATRIX.astype(x.dtype) @ (x - CENTRE.astype(x.dtype))) ** 2)


def fenced(outside):
    return lambda x: jnp.where((x > 0).all(), bowl(x), outside(x))


FENCED = {
    "inf": fenced(lambda x: jnp.inf),
    "NaN": fenced(lambda x: jnp.nan),
    "constant": fenced(lambda x: 1e10),
    "sloping": fenced(lambda x: 1e10 + 0.001 * jnp.maximum(-x, 0).sum()),
    "curved": fenced(lambda x: 1e8 + 0.01 * x @ x),
    "power 1.5": lambda x: bowl(x - 0.4) + 0.1 * jnp.sum(x**1.5),
}


@METHODS
@BOTH_PRECISIONS
def test_a_minimum_inside_the_domain_is_found_however_the_edge_is_marked(method, dtype):
    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def solve(x0, index):
        return cgjax.minimize(
            lambda x: jax.lax.switch(index, list(FENCED.values()), x), x0, method=method
        )

    starts = np.r_[[[1, 1, 1], [1, 1, 4]], np.random.default_rng(0).uniform(0.1, 5, (30, 3))]
    inside = scipy.optimize.root(jax.grad(FENCED["power 1.5"]), np.full(3, 0.5)).x
    for index, name in enumerate(FENCED):
        results = solve(dtype(starts), index)
        assert results.success.all() and np.median(results.njev) <= 100, (name, results)
        answer = inside if name == "power 1.5" else CENTRE
        np.testing.assert_allclose(
            np.float64(results.x) - answer, 0, atol=np.finfo(dtype).eps ** 0.6
        )


@METHODS
def test_an_interpolated_step_that_leaves_the_domain_is_undone(method):
    def solve(matrix, centre, x0):
        def fun(x):
            inside = jnp.sum((matrix @ (x - centre)) ** 2)
            return jnp.where((x > 0).all(), inside, 1e8 + 0.01 * x @ x)

        return cgjax.minimize(fun, x0, method=method)

    rng = np.random.default_rng(0)
    matrices, centres = rng.normal(size=(200, 8, 5)), rng.uniform(0.05, 0.5, (200, 5))
    results = jax.vmap(solve)(matrices, centres, rng.uniform(0.1, 5, (200, 5)))
    assert results.success.all()
    np.testing.assert_allclose(results.x, centres, atol=1e-8)


@BOTH_PRECISIONS
def test_overlapping_atoms_settle_into_a_tetrahedron(dtype):
    """f falls from 1e15, where its rounding is far greater than the depth of the well."""

    def energy(x):
        i, j = np.triu_indices(4, 1)
        sixth = jnp.sum((x[i] - x[j]) ** 2, -1) ** -3
        return 4 * jnp.sum(sixth**2 - sixth)

    x0 = [[0.125, 0.008, 0.124], [0.122, 0.139, 0.1], [0.024, 0.066, 0.066], [0.095, 0.057, 0.101]]
    result = cgjax.minimize(energy, dtype(x0), history=True)
    assert result.success and result.fun == pytest.approx(-6, abs=1e-5)
    assert np.diff(result.history.fun[: result.nit + 1]).max() <= 1e-4


def test_curvature_from_far_away_does_not_delay_the_stop():
    rng = np.random.default_rng(0)
    draws = rng.normal(5, 0.05, 30).astype(np.float32)

    def solve(x0):
        def fun(x):
            return jnp.sum(jnp.log(x[1]) + (draws - x[0]) ** 2 / (2 * x[1] ** 2))

        return cgjax.minimize(fun, x0, bounds=[(None, None), (1e-6, None)])

    results = jax.vmap(solve)(np.float32(rng.uniform([-5, 0.1], [15, 5], (100, 2))))
    assert results.success.all() and results.njev.max() <= 110
    np.testing.assert_allclose(np.float64(results.x) / [draws.mean(), draws.std()], 1, rtol=1e-4)


def test_idle_length_scales_cost_at_most_twice_the_calls_of_a_loose_tolerance():
    features, y = (preprocessing.scale(a[:120]) for a in datasets.load_diabetes(return_X_y=True))
    gaps = (features[:, None] - features[None]) ** 2

    def fun(x):
        scales = jax.nn.softplus(x)
        r = jnp.sqrt(5 * gaps @ scales[2:] ** -2 + 1e-30)
        kernel = scales[0] * (1 + r + r**2 / 3) * jnp.exp(-r) + scales[1] * jnp.eye(120)
        factor = jnp.linalg.cholesky(kernel)
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    for x0 in (jnp.zeros(12), jnp.ones(12)):
        loose, full = (cgjax.minimize(fun, x0, tol=tol) for tol in (1e-5, None))
        assert full.success and full.njev <= 2 * loose.njev and full.fun <= loose.fun


@pytest.mark.parametrize(
    "case",
    [
        stress.Case("L-BFGS", "float32", "free"),
        stress.Case("CG", "float64", "free"),
        stress.Case("BFGS", "float32", "bounds"),
    ],
    ids=lambda case: "-".join(case[:3]),
)
def test_no_success_is_false_and_no_result_is_above_an_earlier_iterate(case, default_promotion):
    """A slice of the stress benchmark."""
    batches = dict(stress.stress(cgjax, case, seed=7, count=10, size=3))
    assert [name for name, v in batches.items() if v.false.any() or v.risen.any()] == []
    smooth = [v.success for name, v in batches.items() if rough.FAMILIES[name].smooth]
    assert np.mean(smooth) >= 0.9
