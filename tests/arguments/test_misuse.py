"""Each mistake raises before the solve, and says what to do."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import directions, linesearch
from tests.problems import quadratic

X0 = np.zeros(3)


@pytest.mark.parametrize(
    ("keywords", "error", "match"),
    [
        ({"method": "hager-zang"}, ValueError, "Did you mean 'hager-zhang'"),
        ({"method": "SLSQP"}, ValueError, "Unknown method 'SLSQP'.*names are"),
        ({"method": "BFGS", "memory": 5}, ValueError, "keeps no curvature pairs"),
        ({"method": "BFGS", "preconditioner": abs}, ValueError, "cannot honour a preconditioner"),
        ({"method": "L-BFGS", "memory": 0}, ValueError, "memory of at least 1"),
        ({"method": directions.dai_yuan}, TypeError, r"cgjax.Method\(rule\)"),
        ({"method": cgjax.Method(lambda p: None)}, TypeError, "must return a scalar β"),
        ({"method": cgjax.Method(lambda p: p.g_s)}, AttributeError, "Write p.g @ p.s"),
        ({"method": cgjax.Method(lambda p: jnp.linalg.norm(p.g))}, TypeError, "for a norm"),
        ({"method": "fr", "memory": 5}, ValueError, "L-BFGS only"),
        ({"memory": -1}, ValueError, "memory must lie in"),
        ({"memory": 2.5}, ValueError, "memory must be a whole number"),
        ({"memory": math.inf}, ValueError, "memory must lie in"),
        ({"tol": -1}, ValueError, "tol must lie in"),
        ({"tol": math.nan}, ValueError, "tol must lie in"),
        ({"tol": "small"}, TypeError, "tol must be a real number"),
        ({"maxiter": -1}, ValueError, "maxiter must lie in"),
        ({"maxfev": 0}, ValueError, "maxfev must lie in"),
        ({"max_step": 0}, ValueError, "max_step must lie in"),
        ({"options": {"max_iter": 5}}, ValueError, "Did you mean 'maxiter'"),
        ({"options": {"norm": 1}}, ValueError, "must be 2 or inf"),
        ({"options": {"relative": True}}, ValueError, "give tol"),
        ({"options": {"c2": 0.5}, "method": "yuan-hu"}, ValueError, "do not apply to YuanWeiLu"),
        ({"options": [1]}, TypeError, "options must be a dictionary"),
        ({"jac": "2-point"}, ValueError, "Leave it out"),
        ({"jac": True}, TypeError, r"\(value, gradient\)"),
        ({"jac": lambda x: x[:2]}, ValueError, r"gradient from jac must have the shape of x0"),
        ({"jac": lambda x: {"x": x}}, TypeError, "gradient from jac must have the structure"),
        ({"has_aux": True}, TypeError, r"\(value, aux\)"),
        ({"args": (1, 2, 3)}, TypeError, r"args holds 3 item"),
        ({"preconditioner": np.eye(3)}, TypeError, "preconditioner must be a function"),
        ({"preconditioner": lambda g: g}, TypeError, r"preconditioner\(x, g, \*args\)"),
        ({"preconditioner": lambda x, g: g, "method": "yuan-hu-projection"}, ValueError, "honour"),
        ({"bounds": (0, 1), "method": "mdyhs+"}, ValueError, "cannot honour bounds"),
        ({"callback": lambda x: x > 0}, TypeError, "one truth value"),
        ({"history": True, "maxiter": 10**9}, ValueError, "history=True allocates"),
    ],
)
def test_bad_keyword(keywords, error, match):
    with pytest.raises(error, match=match):
        cgjax.minimize(quadratic, X0, **keywords)


@pytest.mark.parametrize(
    ("fun", "error", "match"),
    [
        (lambda x: x**2, ValueError, r"scalar, got shape \(3,\).*jnp.sum"),
        (lambda x: (x.sum(), x), TypeError, "has_aux=True"),
        (lambda x: None, TypeError, "real scalar, got NoneType"),
        (lambda x: jnp.sum(x > 0), TypeError, "floating-point"),
        (lambda x: jax.lax.complex(x[0], x[1]), TypeError, "jnp.real"),
        (lambda x: np.linalg.norm(x), TypeError, "jax.numpy in place of numpy"),
        (lambda x: math.exp(x[0]), TypeError, "jnp.where"),
        (lambda x: x[0] if x[0] > 0 else x[1], TypeError, "jnp.where"),
        (lambda x, data: x @ data, TypeError, "as a tuple"),
        (lambda x: print(f"{x[0]:.3f}"), TypeError, "jax.debug.print"),
        (3.0, TypeError, r"Pass f, not f\(x0\)"),
        (None, TypeError, "gradient function as jac"),
    ],
)
def test_bad_function(fun, error, match):
    with pytest.raises(error, match=match):
        cgjax.minimize(fun, X0)


@pytest.mark.parametrize("x0", [None, [], "zero", np.zeros(0), {"act": jnp.tanh}])
def test_start_without_numbers(x0):
    with pytest.raises(ValueError, match="x0 holds no numbers"):
        cgjax.minimize(quadratic, x0)


def test_methods_that_need_a_value_say_so():
    with pytest.raises(ValueError, match=r"fun is None.*dai-kou-gradient"):
        cgjax.minimize(None, X0, jac=lambda x: x)
    with pytest.raises(ValueError, match=r"method='fr' needs values.*dai-kou-gradient"):
        cgjax.root(lambda x: x, X0, method="fr")


def test_residual_of_another_shape():
    with pytest.raises(ValueError, match="residual from fun must have the shape of x0"):
        cgjax.root(lambda x: x[1:], X0)


def test_parts_are_checked():
    with pytest.raises(TypeError, match=r"pass an instance: StrongWolfe\(\)"):
        cgjax.Method(directions.dai_yuan, linesearch.StrongWolfe)
    with pytest.raises(TypeError, match="direction must be a function"):
        cgjax.Method("fr")
    with pytest.raises(ValueError, match="interpolate=True needs values"):
        cgjax.Method(directions.dai_yuan, linesearch.Dong(), interpolate=True)


def test_wrappers_refuse_unknown_keywords():
    with pytest.raises(TypeError, match="no argument 'tolerance'"):
        cgjax.solver(quadratic, tolerance=1)
    with pytest.raises(TypeError, match="no argument 'field'"):
        cgjax.multistart(quadratic, X0, field=True)
    with pytest.raises(ValueError, match="first axis of the same length"):
        cgjax.multistart(quadratic, {"a": np.zeros(2), "b": np.zeros(3)})


def test_list_of_arrays_is_not_guessed_at():
    with pytest.raises(ValueError, match=r"jnp.stack\(x0s\)"):
        cgjax.multistart(quadratic, [X0, X0 + 1])


def test_callback_that_only_runs_python_warns():
    with pytest.warns(UserWarning, match="on_host"):
        jax.eval_shape(lambda x: cgjax.minimize(quadratic, x, callback=lambda x: print(1)), X0)
