"""Derivatives under general constraints, against closed forms and differences of solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import cgjax

# The data are a target for x, the limit of x₀ + slope·x₁, that slope, a squared radius, a floor
# and the scale of f.
REGULAR = np.array([2.0, 1.5, -1.0, 1.0, 0.5, 1.0, 0.1, 1.0])


def solve(data):
    target, (limit, slope, radius, floor, scale) = data[:3], data[3:]
    constraints = [
        NonlinearConstraint(lambda x: x["pair"][0] + slope * x["pair"][1], -5.0, limit),
        {"type": "ineq", "fun": lambda x: radius - x["pair"] @ x["pair"] - x["last"] ** 2},
    ]

    def distance(x):
        return scale * (jnp.sum((x["pair"] - target[:2]) ** 2) + (x["last"] - target[2]) ** 2)

    start, bounds = {"pair": jnp.zeros(2), "last": 0.5}, ({"pair": None, "last": floor}, None)
    result = cgjax.minimize(distance, start, bounds=bounds, constraints=constraints)
    x, jac = result.x, result.jac["pair"]
    return jnp.array([result.fun, *x["pair"], x["last"], *result.multipliers, jac[0]])


def changed(**entries):
    data = REGULAR.copy()
    for name, value in entries.items():
        data[["a", "b", "c", "limit", "slope", "radius", "floor", "scale"].index(name)] = value
    return data


@pytest.fixture(scope="module")
def jacobians():
    """The solution with its Jacobian by each mode, from one compilation of the rule."""

    @jax.jit
    def both(data):
        solution, linear = jax.linearize(solve, data)
        backward = jax.vmap(jax.linear_transpose(linear, data))(jnp.eye(len(solution)))[0]
        return solution, jax.vmap(linear, out_axes=1)(jnp.eye(len(data))), backward

    return both


@pytest.mark.parametrize(
    ("data", "active"),
    [
        (changed(b=2.0), [True, True]),
        (changed(radius=9.0), [True, False]),
        (changed(limit=4.0), [False, True]),
    ],
)
def test_both_modes_match_differences_of_solutions(jacobians, data, active):
    solution, forward, backward = jacobians(data)
    assert list(solution[4:6] > 0) == active
    steps = 1e-4 * np.eye(len(data))
    differences = (
        np.array([jacobians(data + h)[0] - jacobians(data - h)[0] for h in steps]).T / 2e-4
    )
    np.testing.assert_allclose(forward, differences, atol=1e-4, rtol=1e-5)
    np.testing.assert_allclose(backward, forward, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_f_leaves_the_derivatives_of_x_as_they_are(jacobians, scale):
    plain, scaled = (jacobians(changed(b=2.0, scale=s))[2][:, :-1] for s in (1.0, scale))
    np.testing.assert_allclose(scaled[1:4], plain[1:4], atol=1e-7)
    np.testing.assert_allclose(scaled[0] / scale, plain[0], atol=1e-7)


def test_an_equation_that_f_meets_by_itself_has_derivatives(jacobians):
    """With the limit at −5 the first constraint is an equation, and its multiplier is zero here."""
    solution, forward, _ = jacobians(changed(a=-5.0, c=1.0, limit=-5.0, slope=0.0, radius=50.0))
    assert abs(solution[4]) < 1e-9
    np.testing.assert_allclose(forward[1:5, 0], [0, 0, 0, -2], atol=1e-8)


def test_a_limit_touched_without_force_leaves_only_the_value_differentiable(jacobians):
    solution, forward, backward = jacobians(changed(limit=2.75, radius=50.0))
    np.testing.assert_allclose(solution[1:3], [2, 1.5], atol=1e-8)
    assert np.isnan(forward[1, 3]) and np.isnan(backward[1, 3])
    np.testing.assert_allclose(forward[0], [0, 0, -2.2, 0, 0, 0, 2.2, 1.21], atol=1e-7)


def test_multipliers_that_are_not_unique_give_nan_even_for_the_value(jacobians):
    """Both constraints say x₀ ≤ 1 there, so f has a kink as a function of either limit."""
    solution, forward, backward = jacobians(changed(b=0.0, slope=0.0, floor=0.0))
    np.testing.assert_allclose(solution[1:4], [1, 0, 0], atol=1e-6)
    assert np.isnan(forward[:2, 3]).all() and np.isnan(backward[:2, 3]).all()


def test_infeasible_constraints_give_nan(jacobians):
    assert np.isnan(jacobians(changed(radius=-1.0))[1][:3]).all()


def test_on_a_manifold_with_a_complex_unknown():
    """The point of the unit sphere at height h with the largest x₀, and z = h·i nearest to 1."""

    def solution(h):
        def fun(p):
            return -p[0][0] + jnp.real((p[1] - 1) * jnp.conj(p[1] - 1))

        constraints = {"type": "eq", "fun": lambda p: (p[0][2] - h, jnp.imag(p[1]) - h)}
        start, manifold = (jnp.ones(3), jnp.array(0j)), (cgjax.manifolds.Sphere(), None)
        result = cgjax.minimize(fun, start, manifold=manifold, constraints=constraints, tol=1e-9)
        return jnp.array(
            [result.x[0][0], jnp.imag(result.x[1]), result.fun, *result.multipliers[0]]
        )

    # Only the multipliers' part of the KKT equations depends on h, which reverse mode must allow.
    rates, found = jax.jit(jax.jacrev(lambda h: (solution(h),) * 2, has_aux=True))(0.6)
    np.testing.assert_allclose(found, [0.8, 0.6, -0.44, 0.75, 1.2], atol=1e-8)
    np.testing.assert_allclose(rates, [-0.75, 1, 1.95, 0.8**-3, 2], atol=1e-7)


def test_a_flat_objective_has_a_derivative_of_its_value_only_with_independent_rows():
    """The least 3·(a·x) with a·x = 2c and b·x = c is 6c, at any point of a plane."""
    a, other = np.random.default_rng(0).normal(size=(2, 4)).astype(np.float32)

    @jax.jit
    @jax.grad
    def slope(c, b):
        constraints = {"type": "eq", "fun": lambda x: jnp.stack([a @ x - 2 * c, b @ x - c])}
        return cgjax.minimize(lambda x: 3 * a @ x, 0 * a, constraints=constraints).fun

    for b in (other, 1e4 * other, a / 2 + other / 30):
        assert slope(np.float32(1), b) == pytest.approx(6, rel=1e-3)
    assert np.isnan(slope(np.float32(1), a / 2))
