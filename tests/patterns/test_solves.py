"""Solves with `preconditioner="sparse"`, against closed forms and SciPy."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from benchmarks import stress_sparse
from benchmarks.problems.sparse import Bundle, bratu_energy
from tests.clients.importing import import_or_skip

import_or_skip("asdex")

SIZE = 600
DATA = np.sin(np.linspace(0, 9, SIZE)) + np.random.default_rng(0).normal(0, 0.1, SIZE)


def smoothing(x, weight=1e4):
    return jnp.sum((x - DATA) ** 2) + weight * jnp.sum(jnp.diff(x) ** 2)


def smoothed(weight):
    differences = np.diff(np.eye(SIZE), axis=0)
    return np.linalg.solve(np.eye(SIZE) + weight * differences.T @ differences, DATA)


def sparse(fun, x0, *args, **keywords):
    return cgjax.minimize(fun, x0, args, preconditioner="sparse", **keywords)


def test_the_steps_do_not_grow_with_the_grid():
    coarse, fine = (sparse(bratu_energy, np.zeros(size)) for size in (301, 30_001))
    assert coarse.success and fine.success and fine.method == "Newton-CG"
    assert fine.nit <= 2 * coarse.nit <= 16
    theta = scipy.optimize.brentq(lambda t: t - 2 * np.cosh(t / 4), 0, 4)
    assert fine.x[15_000] == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-7)


@pytest.mark.parametrize(
    "keywords",
    [{"method": "L-BFGS"}, {"method": "CG"}, {"jac": jax.grad(smoothing)}],
    ids=["L-BFGS", "CG", "jac"],
)
def test_other_methods_and_a_given_gradient(keywords):
    result = sparse(smoothing, np.zeros(SIZE), tol=1e-8, **keywords)
    assert result.success and result.nit <= 6
    np.testing.assert_allclose(result.x, smoothed(1e4), atol=1e-8)


def test_a_complex_pytree():
    def fun(p):
        return (
            jnp.sum(abs(jnp.diff(p["z"]) - 1j) ** 2) + abs(p["z"][0] - 2) ** 2 + (p["a"] - 1) ** 2
        )

    result = sparse(fun, {"z": np.linspace(1, 2, 50) + 3j, "a": 0.0}, tol=1e-9)
    assert result.success and result.nit <= 6
    np.testing.assert_allclose(result.x["z"], 2 + 1j * np.arange(50), atol=1e-7)


def test_batches_and_derivatives():
    def middle(weight):
        return sparse(smoothing, np.zeros(SIZE), weight, tol=1e-8).x[100]

    weights = np.array([1e2, 1e5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(middle)))(weights)
    for weight, value, slope in zip(weights, values, slopes, strict=True):
        ahead, behind = (smoothed(weight * factor)[100] for factor in (1.001, 0.999))
        assert value == pytest.approx(smoothed(weight)[100])
        assert slope == pytest.approx((ahead - behind) / (0.002 * weight), rel=1e-4)


def test_the_derivative_of_a_control_problem():
    """The least force that brings a mass to rest is linear in where that starts."""
    steps, seconds = 300, 0.01

    def defects(plan, position):
        before = jnp.concatenate([jnp.array([[position, 0]]), plan[:-1, :2]])
        moved = before + seconds * jnp.stack([before[:, 1], plan[:, 2]], 1)
        return jnp.concatenate([(plan[:, :2] - moved).ravel(), plan[-1, :2]])

    def first_force(position):
        constraints = {"type": "eq", "fun": defects, "args": (position,)}
        result = sparse(
            lambda plan: jnp.sum(plan[:, 2] ** 2),
            np.zeros((steps, 3)),
            constraints=constraints,
            tol=1e-8,
        )
        return result.x[0, 2], result.nit

    (force, nit), slope = jax.jit(jax.value_and_grad(first_force, has_aux=True))(2.0)
    effects = np.stack([seconds**2 * np.arange(steps)[::-1], np.full(steps, seconds)])
    exact = np.linalg.lstsq(effects, [-1, 0])[0][0]
    assert nit < 40 and force == pytest.approx(2 * exact, rel=1e-4)
    assert slope == pytest.approx(exact, rel=1e-6)


def test_many_inequalities():
    rising = {"type": "ineq", "fun": jnp.diff}
    result = sparse(
        lambda x: jnp.sum((x - DATA) ** 2), np.zeros(SIZE), constraints=rising, tol=1e-9
    )
    assert result.success and result.nit < 500
    np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(DATA).x, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "precision"), [("dynamics, bounds", "float64"), ("wide sum", "float32")]
)
def test_random_problems_with_known_solutions(name, precision, default_promotion):
    assert stress_sparse.stress(name, precision, seed=0, count=3, size=SIZE)[:2] == [3, 0]


def test_a_bundle_adjustment_succeeds_although_it_fixes_no_frame(default_promotion):
    scene = Bundle.random(cameras=6, points=100, views=4)
    result = cgjax.least_squares(scene.residuals, scene.x0, preconditioner="sparse")
    assert result.success and result.nit < 20
    freedom = result.fun.size - (scene.x0.size - 7)
    assert 2 * result.cost / freedom == pytest.approx(0.5**2, rel=0.15)


def test_a_robust_fit_within_bounds():
    def residuals(x, xp=jnp):
        return xp.concatenate([x - DATA[:80], 30 * xp.diff(x**3)])

    keywords = {"loss": "soft_l1", "f_scale": 0.1, "bounds": (0.3, 0.6)}
    result = cgjax.least_squares(residuals, np.full(80, 0.5), preconditioner="sparse", **keywords)
    peer = scipy.optimize.least_squares(residuals, result.x, args=(np,), **keywords)
    assert result.success and result.cost <= peer.cost * (1 + 1e-9)


def test_it_exports_for_a_gpu_with_no_host_callback():
    solve = jax.jit(lambda x: sparse(smoothing, x, tol=1e-8).x)
    exported = jax.export.export(solve, platforms=["cuda"])(np.zeros(SIZE))
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_a_large_solve_that_runs_out_of_steps_suggests_it():
    assert '"sparse"' in cgjax.minimize(smoothing, np.zeros(SIZE), tol=1e-8, maxiter=2).message
    assert '"sparse"' not in sparse(smoothing, np.zeros(SIZE), tol=1e-8, maxiter=0).message
    assert '"sparse"' not in cgjax.minimize(jnp.cosh, 9.0, maxiter=1).message


def test_errors_name_the_cause(monkeypatch):
    x0 = np.ones(SIZE)
    with pytest.raises(TypeError, match="operation 'fft'"):
        sparse(lambda x: jnp.sum(abs(jnp.fft.fft(x)) ** 2), x0)
    with pytest.raises(ValueError, match="integers that index x"):
        jax.jit(lambda i: sparse(lambda x: jnp.sum(x[i] ** 2), x0).x)(np.arange(SIZE))
    with pytest.raises(ValueError, match="manifold"):
        sparse(smoothing, x0, manifold=cgjax.manifolds.Sphere())
    with pytest.raises(ValueError, match="'sprase'"):
        cgjax.minimize(smoothing, x0, preconditioner="sprase")
    with pytest.raises(TypeError, match="preconditioner must be a function"):
        cgjax.root(jnp.sin, x0, preconditioner="sparse")
    for name in [name for name in sys.modules if name.startswith("cgjax.patterns")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "asdex", None)
    with pytest.raises(ImportError, match="pip install asdex"):
        sparse(smoothing, x0)


def test_a_dense_row_in_float32_hides_no_slope():
    """Under a large penalty, the rounding of that row passes for noise in the gradient."""
    assert stress_sparse.stress("dense row", "float32", seed=5, count=4, size=SIZE)[:2] == [4, 0]
