"""JAX's checking modes, and the habits of SciPy users."""

import contextlib

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import pytest

import cgjax
from cgjax.arguments.method import choose_algorithm
from cgjax.arguments.options import MINIMIZE_KEYS, read_options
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


def test_scipy_habits():
    bounds = zip([-1, -1, -1], [0.5, 2, 2], strict=True)
    result = cgjax.minimize(quadratic, [0, 0, 0], (), "CG", jax.grad(quadratic), bounds=bounds)
    np.testing.assert_allclose(result["x"], [0.5, 1, 1])
    assert "nit" in result and dict(result)["message"] == result.message
    assert result.get("hess_inv") is None
    with pytest.raises(KeyError, match="It has: x, fun"):
        result["hess_inv"]


JAX_L_BFGS = "l-bfgs-experimental-do-not-rely-on-this"
SHARED_OPTIONS = {"maxiter": 200, "norm": 2, "gtol": 1e-7}
L_BFGS_OPTIONS = {"maxcor": 5, "ftol": 0.0, "maxfun": np.inf, "maxgrad": 500, "maxls": 20}


def valley(x, wall):
    """Its minimum is at (1, 2). With a wall of NaN, it is finite only at 0."""
    return jnp.cosh(x[0] - 1) + 3 * (x[1] - 2 * x[0]) ** 2 + jnp.where(jnp.any(x), wall, 0.0)


@pytest.mark.parametrize(
    ("method", "options"), [("BFGS", {"line_search_maxiter": 5}), (JAX_L_BFGS, L_BFGS_OPTIONS)]
)
def test_changing_the_import_from_jax_scipy_is_enough(method, options, default_promotion):
    def solve(minimize, wall=0.0, **changes):
        merged = SHARED_OPTIONS | options | changes
        return minimize(valley, jnp.zeros(2), (np.array(wall),), method=method, options=merged)

    ours, theirs = solve(cgjax.minimize), solve(jax.scipy.optimize.minimize)
    assert ours.success and theirs.success and np.linalg.norm(ours.jac) <= 1e-7
    assert set(theirs._fields) - set(ours) == {"hess_inv"}
    for name in ("x", "fun", "jac", "status"):
        np.testing.assert_allclose(ours[name], getattr(theirs, name), atol=1e-6)

    if method == JAX_L_BFGS:
        for limits in ({"maxgrad": 5, "maxfun": 99}, {"maxfun": 5}):
            result = solve(cgjax.minimize, **limits)
            assert result.status == cgjax.Status.MAX_EVALUATIONS and result.njev <= 5


def test_limits_on_the_trials_of_a_line():
    def search(**options):
        constants = read_options({"options": options}, MINIMIZE_KEYS).wolfe_constants
        return choose_algorithm("CG", None, 2, wolfe_constants=constants).search

    assert search(line_search_maxiter=5).max_trials == 35
    both = search(line_search_maxiter=np.inf, maxls=7, c2=0.5)
    assert (both.max_trials, both.sigma, both.delta) == (7, 0.5, search().delta)
    # No trial is finite, so without the option a single line would take dozens of them.
    result = cgjax.minimize(valley, jnp.zeros(2), np.array(np.nan), options={"maxls": 2})
    assert result.status == cgjax.Status.LINE_SEARCH_FAILED and result.nfev < 10


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"options": {"maxls": 0}}, "maxls must lie in"),
        ({"options": {"maxgrad": 1.5}}, "maxgrad must be a whole number"),
        ({"options": {"maxls": 5}, "method": "fr"}, "do not apply to StrongWolfe"),
        ({"options": {"line_search_maxiter": 5}, "method": "Newton-CG"}, "no line search"),
    ],
)
def test_limits_that_cannot_be_honoured_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        cgjax.minimize(quadratic, jnp.zeros(3), **keywords)
