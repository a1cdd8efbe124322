"""Bounds and preconditioning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from cgjax import Status
from tests.problems import Calls, quadratic, rosenbrock


def coupled(x):
    return (x[0] - 2) ** 2 + (x[0] - x[1]) ** 2 + x[1] ** 2


@pytest.mark.parametrize(
    "bounds",
    [
        (None, np.array([1, np.inf])),
        (-np.inf, [1, None]),
        (np.array([-5, -5]), np.array([1, 5])),
        [(None, 1), (None, None)],
        [(0, 1), (-3, 3)],
        ((None, 1), (0, None)),
        scipy.optimize.Bounds([-np.inf, -np.inf], [1, np.inf]),
        (None, 1),
        [(0, 1)],
    ],
)
def test_every_form_gives_the_constrained_minimum(bounds):
    result = cgjax.minimize(coupled, [0, 0], bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0.5])  # clipping the free minimum gives (1, 2/3)


@pytest.mark.parametrize(
    ("bounds", "match"),
    [
        (((0, 1), (2, 3)), "ambiguous"),
        (([0, 0], [1, 1]), "ambiguous"),
        (([0, None], [1, 5]), "ambiguous"),
        (np.array([[0, 1], [2, 3]]), "ambiguous"),
        ((1, 0), "lower bound exceeds"),
        ((np.nan, 1), "NaN"),
        ([(0, 1)] * 3, "3 .min, max. pairs"),
        ((np.zeros(3), None), "broadcast"),
        ((0, 1, 2), "got 3 items"),
    ],
)
def test_bad_bounds(bounds, match):
    with pytest.raises(ValueError, match=match):
        cgjax.minimize(coupled, [0, 0], bounds=bounds)


def test_prefixes_outside_starts_and_fixed_unknowns():
    x0 = {"a": np.full(2, 9.0), "rest": (np.zeros(2), np.zeros(()))}
    bounds = {"a": 2, "rest": (None, 0.25)}, {"a": np.array([3.0, 2]), "rest": 0.25}
    result = cgjax.minimize(lambda p: sum(map(quadratic, jax.tree.leaves(p))), x0, bounds=bounds)
    assert result.success
    np.testing.assert_array_equal(np.hstack(jax.tree.leaves(result.x)), [2, 2, 0.25, 0.25, 0.25])


@pytest.mark.parametrize(
    "keywords", [{}, {"memory": 0, "tol": 1e-7}, {"method": "hager-zhang", "tol": 1e-7}]
)
def test_bounded_least_squares_agree_with_scipy_and_stay_inside(keywords):
    fun = Calls(lambda x, matrix, data: jnp.sum((matrix @ x - data) ** 2))
    rng = np.random.default_rng(0)
    for _ in range(8):
        matrix, data = rng.normal(size=(25, 20)) + 1, 3 * rng.normal(size=25)
        lower, upper = -rng.uniform(size=20), rng.uniform(size=20)
        x0 = rng.normal(size=20)
        result = cgjax.minimize(fun, x0, (matrix, data), bounds=(lower, upper), **keywords)
        expected = scipy.optimize.lsq_linear(matrix, data, (lower, upper), "bvls").x
        assert result.success
        np.testing.assert_allclose(result.x, expected, atol=1e-6)
        points = fun.take()
        assert ((lower <= points) & (points <= upper)).all()


def test_traced_bounds_under_vmap_and_differentiation():
    def solve(upper):
        result = cgjax.minimize(coupled, [0, 0], bounds=(0, jnp.array([upper, jnp.inf])))
        return (result.x, result.fun), result.status

    (dx, df), status = jax.vmap(jax.jacrev(solve, has_aux=True))(jnp.array([1.0, 2.0, -1.0]))
    assert list(status) == [Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE]
    np.testing.assert_allclose(dx[:2], [[1, 0.5], [0, 0]], atol=1e-9)
    np.testing.assert_allclose(df[:2], [-1, 0], atol=1e-9)


CURVATURE = np.logspace(0, 8, 50)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("memory", [None, 0])
def test_exact_preconditioner(memory, dtype):
    result = cgjax.minimize(
        lambda x, d: jnp.sum(d * (x - 1) ** 2) / 2,
        np.zeros(50, dtype),
        CURVATURE.astype(dtype),
        preconditioner=lambda x, g, d: g / d,
        memory=memory,
    )
    assert result.success and result.nit <= 3
    np.testing.assert_allclose(result.x, 1, rtol=1e-6)


@pytest.mark.parametrize("method", ["fr", "nazareth", "dai-kou-gradient"])
def test_preconditioning_is_a_change_of_variables(method):
    """With M⁻¹ = S², a rule takes the steps that it would take on f(Sz)."""
    stretch, x0 = np.array([1.0, 0.5, 2.0]), np.array([0.5, 0.2, -0.3])
    rule = cgjax.Method.named(method).direction
    same = cgjax.Method(rule, cgjax.linesearch.StrongWolfe(), cgjax.linesearch.ConstantStep(0.01))
    shared = {"method": same, "maxiter": 6, "tol": 0}
    direct = cgjax.minimize(rosenbrock, x0, preconditioner=lambda x, g: stretch**2 * g, **shared)
    changed = cgjax.minimize(lambda z: rosenbrock(stretch * z), x0 / stretch, **shared)
    np.testing.assert_allclose(direct.x, stretch * changed.x, rtol=1e-7)


@pytest.mark.parametrize("memory", [None, 0])
def test_preconditioner_that_changes_with_x_and_bounds(memory):
    result = cgjax.minimize(
        lambda x: jnp.sum(CURVATURE * (jnp.exp(x) - 2 * x)),
        np.linspace(-2, 3, 50),
        preconditioner=lambda x, g: g / (CURVATURE * jnp.exp(x)),
        bounds=(np.tile([-9.0, 1.0], 25), None),
        memory=memory,
    )
    assert result.success and result.nit < 80
    np.testing.assert_allclose(result.x, np.tile([np.log(2), 1], 25))
