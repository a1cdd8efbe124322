"""The arguments of `minimize`, and what its result promises."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse.linalg

import cgjax
from cgjax import Status, directions, linesearch
from cgjax.methods import NAMED
from tests.problems import ROSENBROCK_START, Calls, quadratic, rosenbrock

START = np.linspace(-1.5, 0.5, 6)
SEARCHES = [
    p for p in vars(linesearch).values() if dataclasses.is_dataclass(p) and hasattr(p, "step")
]


def smooth_or_huber(x, smooth):
    return jnp.where(smooth, quadratic(x), jnp.sum(optax.losses.huber_loss(x)))


@pytest.mark.parametrize("name", {method: name for name, method in NAMED.items()}.values())
def test_every_method_solves_a_quadratic_and_survives_flat_slopes(name):
    def solve(x0, smooth):
        return cgjax.minimize(
            smooth_or_huber, x0, np.asarray(smooth), method=name.upper(), tol=1e-6
        )

    result = solve([0, 0], True)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    result = solve([100, -50], False)  # y = 0 along the way, so most formulas meet 0/0
    # Fletcher–Reeves and Dai–Yuan are known to jam in short steps.
    assert result.status == (Status.MAX_ITERATIONS if name in ("fr", "dy") else Status.CONVERGED)
    np.testing.assert_allclose(result.x, 0, atol=1e-2)


def with_aux(x):
    return rosenbrock(x), {"x": x, "label": "text"}


@pytest.mark.parametrize("memory", [None, 0])
def test_result_holds_true_evaluations_wherever_it_stops(memory):
    def solve(**limits):
        limits = {"maxiter": 1000, "maxfev": 1000, **limits}
        return cgjax.minimize(with_aux, START, has_aux=True, tol=1e-8, memory=memory, **limits)

    full = solve()
    assert full.success
    by_steps = {k: solve(maxiter=k) for k in range(full.nit)}
    by_calls = {k: solve(maxfev=k) for k in range(1, full.nfev)}
    for result in [full, *by_steps.values(), *by_calls.values()]:
        x = np.asarray(result.x)
        np.testing.assert_array_equal(result.aux["x"], x)
        assert result.aux["label"] == "text"
        assert result.fun == pytest.approx(scipy.optimize.rosen(x), rel=1e-6, abs=1e-20)
        np.testing.assert_allclose(result.jac, scipy.optimize.rosen_der(x), atol=1e-11)
        assert result.success == (np.abs(result.jac).max() <= 1e-8)
    for k, result in by_steps.items():
        assert (result.nit, result.status) == (k, Status.MAX_ITERATIONS)
    for k, result in by_calls.items():
        assert result.nfev <= k
        assert result.success or result.status == Status.MAX_EVALUATIONS


def test_failure_returns_the_best_point_seen():
    fun = Calls(rosenbrock)
    for maxfev in range(2, 30):
        result = cgjax.minimize(fun, START, maxfev=maxfev)
        assert result.fun == pytest.approx(min(map(scipy.optimize.rosen, fun.take())))


def test_counts_are_the_calls_made():
    fun, jac = Calls(rosenbrock), Calls(jax.grad(rosenbrock))
    result = cgjax.minimize(fun, START, jac=jac, method="hager-zhang", tol=1e-6)
    assert result.success
    assert (result.nfev, result.njev) == (len(fun.take()), len(jac.take()))
    assert result.nfev > result.njev  # some calls were for the value alone


def test_joint_calls_count_in_both():
    both = Calls(jax.value_and_grad(rosenbrock))
    result = cgjax.minimize(both, START, jac=True, method="cgm1", tol=1e-6)
    assert result.success
    assert result.nfev == result.njev == len(both.take())


def test_gradient_without_a_value():
    result = cgjax.minimize(None, np.zeros(3), jac=jax.grad(quadratic), method="mdyhs+")
    assert result.success and result.nfev == 0 and np.isnan(result.fun)
    np.testing.assert_allclose(result.x, 1, atol=1e-9)


def test_numpy_objective_through_a_callback():
    def on_host(function, like):
        return lambda x: jax.pure_callback(
            lambda x: np.asarray(function(np.asarray(x))), like(x), x
        )

    fun = on_host(scipy.optimize.rosen, lambda x: x[0])
    result = cgjax.minimize(fun, [0, 0], jac=on_host(scipy.optimize.rosen_der, lambda x: x))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


def looping(x):
    return jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + quadratic(x)), (0, jnp.zeros(()))
    )[1]


def test_forward_mode_passes_through_a_while_loop():
    np.testing.assert_allclose(cgjax.minimize(looping, np.zeros(3), jac="forward").x, 1)
    with pytest.raises(ValueError, match='jac="forward"'):
        cgjax.minimize(looping, np.zeros(3))


def test_quadratic_costs_one_gradient_a_step_of_linear_cg():
    result = cgjax.minimize(quadratic, np.zeros(200), method="CG", tol=1e-6)
    steps = []
    matrix = np.diag(2.0 * np.arange(1, 201))
    scipy.sparse.linalg.cg(matrix, matrix.diagonal(), rtol=0, atol=1e-6, callback=steps.append)
    assert result.success
    assert result.nfev <= len(steps) + 10


def test_memory_solves_an_ill_conditioned_fit():
    design = np.vander(np.linspace(0, 3, 30), 8)
    data = np.cos(np.linspace(0, 3, 30))
    result = cgjax.minimize(lambda c: jnp.sum((design @ c - data) ** 2), np.zeros(8))
    assert result.success and result.nfev < 150
    np.testing.assert_allclose(result.x, np.linalg.lstsq(design, data)[0], atol=1e-7)


def test_stopping_rules_of_the_papers():
    def solve(**options):
        return cgjax.minimize(quadratic, np.zeros(50), (1.0, 1e3), method="fr", options=options)

    by_two_norm = solve(gtol=1e-3, norm=2)
    assert by_two_norm.success and np.linalg.norm(by_two_norm.jac) <= 1e-3
    relative = solve(gtol=1e-3, relative=True)
    assert relative.success and 1e-3 < np.abs(relative.jac).max() <= 1e-3 * (1 + relative.fun)
    small_change = solve(gtol=1e-9, ftol=1e-5)
    assert small_change.status == Status.SMALL_CHANGE and not small_change.success
    assert small_change.fun - 1e3 < 0.1


def test_wolfe_constants_from_options():
    options = {"c1": 1e-3, "c2": 0.7, "maxiter": 5, "disp": False}
    search = linesearch.StrongWolfe(1e-3, 0.7)
    method = dataclasses.replace(cgjax.Method.named("prp+"), line_search=search)
    by_options = cgjax.minimize(rosenbrock, START, method="prp+", options=options)
    by_method = cgjax.minimize(rosenbrock, START, method=method, maxiter=5)
    assert by_options.nit == 5
    np.testing.assert_array_equal(by_options.x, by_method.x)


def my_beta(p):
    return jnp.maximum(0, (p.g_g - jnp.sqrt(p.g_g / p.gprev_gprev) * p.g_gprev) / p.gprev_gprev)


@pytest.mark.parametrize("search", SEARCHES)
def test_own_rule_works_with_every_search_under_vmap(search):
    method = cgjax.Method(my_beta, search(), restart=directions.PowellRestart(0.9))
    starts = np.array([[0.0, 0, 0], [3, -1, 2]])
    results = jax.vmap(lambda x0: cgjax.minimize(quadratic, x0, method=method, tol=1e-6))(starts)
    assert results.success.all()
    np.testing.assert_allclose(results.x, 1, atol=1e-6)


def test_uphill_rule_falls_back_to_steepest_descent():
    result = cgjax.minimize(quadratic, np.zeros(3), method=cgjax.Method(lambda p: p.g), tol=1e-6)
    assert result.success


def test_repr_is_short_and_readable():
    text = repr(cgjax.minimize(rosenbrock, ROSENBROCK_START))
    assert "Converged" in text and "[1. 1.]" in text
    assert len(text.splitlines()) < 12
