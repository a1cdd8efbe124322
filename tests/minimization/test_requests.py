"""A pass only asks for evaluations, and every call of f is counted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax import Status
from cgjax.arguments.problem import prepare_minimum
from cgjax.arguments.start import read_start
from cgjax.minimization import loop
from cgjax.minimization.parts import Parts
from cgjax.xla import switches
from tests.problems import ROSENBROCK_START, Calls, rosenbrock


def marked(x):
    """The solver has no use for this function, so it marks the user's code."""
    return jnp.sum(jax.lax.atan(x) ** 2)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"method": "CG", "tol": 1e-6},
        {"method": "BFGS", "bounds": (0, 5)},
        {"method": "hager-zhang"},
        {"method": "cgm1", "l1": 0.1},
        {"method": "mdyhs+"},
        {"manifold": cgjax.manifolds.Sphere()},
    ],
)
def test_a_pass_holds_none_of_the_objective(keywords):
    prepared = prepare_minimum(marked, *read_start(np.array([0.6, 0.8])), (), keywords)
    parts = Parts.of(prepared.problem, prepared.algorithm)
    state = jax.eval_shape(lambda: loop.init(parts))
    answering, answer = jax.make_jaxpr(lambda s: loop.evaluate(parts, s), return_shape=True)(state)
    advancing = jax.make_jaxpr(lambda *given: loop.advance(parts, *given))(state, answer)
    assert "= atan " not in str(advancing)
    # Only a method that asks for f alone needs a second copy of it.
    asks_for_values = keywords.get("method") in ("hager-zhang", "cgm1")
    assert str(answering).count("= atan ") == 1 + asks_for_values


@pytest.mark.parametrize("method", ["Newton-CG", "hager-zhang", "L-BFGS"])
def test_maxfev_bounds_every_call(method):
    fun = Calls(rosenbrock)
    for maxfev in (5, 20, 21):
        result = cgjax.minimize(fun, ROSENBROCK_START, method=method, maxfev=maxfev)
        assert result.status == Status.MAX_EVALUATIONS
        assert len(fun.take()) == result.nfev <= maxfev


def test_overflow_along_an_old_direction_is_not_taken_for_a_bad_start():
    def fun(x):
        return (x[0] - 1) ** 2 + 10 * (x[1] - x[0]) ** 2 - jnp.exp(x[2])

    starts = np.random.default_rng(0).normal(size=(40, 3)).astype(np.float32)
    solve = jax.vmap(lambda x0: cgjax.minimize(fun, x0, tol=1e-4))
    assert (solve(starts).status == Status.UNBOUNDED).all()
    with switches.without("one kernel"):
        assert (solve(starts).status == Status.UNBOUNDED).all()
