"""Solves that start from given multipliers."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import cgjax

# This is problem 71 of Hock and Schittkowski. Its inequality is negated, so its upper limit binds.
CONSTRAINTS = [
    NonlinearConstraint(lambda x: -jnp.prod(x), -100, -25),
    {"type": "eq", "fun": lambda x: {"sphere": x @ x - 40}},
]
START, SOLUTION = np.array([1.0, 5, 5, 1]), [1, 4.74299963, 3.82114998, 1.37940829]


def solve(x0, multipliers, tol, tilt=0.0):
    return cgjax.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + (1 + tilt) * x[2],
        x0,
        bounds=(1, 5),
        constraints=CONSTRAINTS,
        multipliers=multipliers,
        tol=tol,
    )


@pytest.mark.parametrize("tol", [1e-7, None])
def test_a_solve_from_a_solution_ends_at_once(tol):
    cold = solve(START, (0.0, {"sphere": 0.0}), tol)
    again = solve(cold.x, cold.multipliers, tol)
    assert cold.success and again.success
    np.testing.assert_allclose(again.x, SOLUTION, atol=1e-6)
    assert again.multipliers[0] == pytest.approx(0.55229366, rel=1e-5)
    assert (again.nit, again.nfev) == (0, 4) if tol else 3 * again.nfev < cold.nfev
    assert solve(cold.x, cold.multipliers, tol, tilt=1e-3).nfev < cold.nfev


@pytest.mark.parametrize("wrong", [np.nan, -3.0, 1e3])
def test_wrong_multipliers_cost_only_time(wrong):
    result = solve(START, (wrong, {"sphere": wrong}), 1e-7)
    assert result.success
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-6)


def test_multipliers_of_another_shape_are_refused():
    for wrong in (np.zeros(2), (0.0,), (0.0, 0.0), (np.zeros(2), {"sphere": 0.0})):
        with pytest.raises(ValueError, match="shaped like"):
            solve(START, wrong, None)
    with pytest.raises(ValueError, match="there are none"):
        cgjax.minimize(jnp.cosh, 1.0, multipliers=(0.0,))
