"""The active set and the chart, which restate a problem as a smooth one within bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cgjax.core.box import Box
from cgjax.core.layout import Layout
from cgjax.core.manifold import Product
from cgjax.core.objective import Objective
from cgjax.core.problem import Limits, Problem, Settings
from cgjax.core.space import Space
from cgjax.implicit.active_set import ActiveSet, any_marked
from cgjax.implicit.chart import Chart
from cgjax.manifolds import Sphere

INF = np.inf


def vector(*entries):
    return (jnp.array(entries, float),)


def problem_of(f, x, box=None, **fields):
    objective = Objective(lambda v: (f(v[0]), []))
    return Problem(x, Limits(None, None), box, None, Space.of(x), Settings(), objective, **fields)


UNIT_BOX = Box(vector(0, 0, 0, 0, 0), vector(1, 1, 1, 1, 1))


def test_a_bound_holds_an_unknown_unless_descent_leaves_it():
    x, g = vector(0, 0, 0.5, 1, 1), vector(2, -3, 4, 5, -6)
    active = ActiveSet.at(UNIT_BOX, x, g)
    assert_array_equal(active.lower[0], [1, 0, 0, 0, 0])
    assert_array_equal(active.upper[0], [0, 0, 0, 0, 1])
    assert_array_equal(active.violation(g, None)[0], [0, -3, 4, 5, 0])
    moved = Box(vector(-1, -1, -1, -1, -1), vector(2, 2, 2, 2, 2))
    assert_array_equal(active.place(moved, x)[0], [-1, 0, 0.5, 1, 2])
    assert any_marked(Space.of(x), active.held)
    assert not any_marked(Space.of(x), (np.zeros(5, bool),))


def test_equal_bounds_hold_an_unknown_once_and_never_weakly():
    x, g = vector(1, 1, 1, 1, 1), vector(-1, 0, 1, 0, 0)
    box, error = Box(x, x), vector(*[1e-9] * 5)
    active = ActiveSet.at(box, x, g)
    assert_array_equal(active.lower[0], ~active.upper[0])
    assert not active.weakly_active(box, x, g, error, error)[0].any()


def test_a_bound_is_weakly_active_within_the_errors_of_x_and_g():
    x, g = vector(0, 0, 1e-7, 1e-5, 1), vector(1e-2, 1e-4, 0, 0, -1e-4)
    x_error, g_error = vector(*[1e-6] * 5), vector(*[1e-3] * 5)
    weak = ActiveSet.at(UNIT_BOX, x, g).weakly_active(UNIT_BOX, x, g, x_error, g_error)
    assert_array_equal(weak[0], [0, 1, 1, 0, 1])


def test_a_held_slope_counts_only_beyond_its_limits():
    x, g = vector(0, 0, 0, 0, 0.5), vector(1, 1.95, 3, INF, 3)
    limits = Box(vector(*[-INF] * 5), vector(2, 2, 2, INF, 2))
    active = ActiveSet.at(UNIT_BOX, x, g)
    assert_array_equal(active.violation(g, limits)[0], [0, 0, 1, 0, 3])
    assert_array_equal(active.beyond_limits(limits, g, vector(*[0.1] * 5))[0], [0, 1, 1, 0, 0])


# Soft thresholding gives the minimum of ½‖x − CENTRE‖² + Σ WEIGHTS·|x|.
CENTRE, WEIGHTS = np.array([3, -3, 0.5, -0.5, 2]), np.array([1, 1, 1, 1, 0.0])
SHRUNK = vector(*np.sign(CENTRE) * np.maximum(np.abs(CENTRE) - WEIGHTS, 0))


def lasso(box=None):
    return problem_of(lambda x: jnp.sum((x - CENTRE) ** 2) / 2, SHRUNK, box, l1=vector(*WEIGHTS))


def test_a_penalty_becomes_a_linear_term_and_bounds_at_zero():
    problem = lasso()
    chart = Chart.at(problem, SHRUNK)
    objective, box, origin = chart.local(problem, SHRUNK)
    assert_array_equal(box.lower[0], [0, -INF, 0, -INF, -INF])
    assert_array_equal(box.upper[0], [INF, 0, INF, 0, INF])
    value, g, (_, reported, _) = objective.evaluate(origin)
    assert value == pytest.approx(1.25 + 4)
    assert_array_equal(g[0], [0, 0, 0.5, -0.5, 0])
    assert_array_equal(reported[0], 0)
    limits = chart.slope_limits(problem, SHRUNK)
    assert_array_equal(limits.lower[0], [-INF, -2, -INF, -2, -INF])
    assert_array_equal(limits.upper[0], [2, INF, 2, INF, INF])


def test_a_bound_at_zero_decides_the_orthant_and_holds_any_slope():
    problem = lasso(Box(vector(-9, -9, -9, 0, -9), vector(9, 9, 0, 9, 9)))
    chart = Chart.at(problem, SHRUNK)
    assert_array_equal(chart.signs[0], [1, -1, -1, 1, 1])
    assert np.isinf(np.array(chart.slope_limits(problem, SHRUNK))[..., 2:4]).all()


def test_a_bound_on_the_kink_of_the_penalty_has_no_derivative():
    def lower_bounds(lower):
        problem = lasso(Box(lower, vector(*[9] * 5)))
        return Chart.at(problem, SHRUNK).local(problem, SHRUNK)[1].lower[0]

    tangent = jax.jvp(lower_bounds, (vector(1, -9, 0, -9, 0),), (vector(*[1] * 5),))[1]
    assert_array_equal(tangent, [1, 1, np.nan, 1, 1])


def test_the_chart_of_a_sphere_has_the_riemannian_hessian():
    """At the least eigenvector of A, the Hessian of ½xᵀAx on the sphere has eigenvalues λᵢ − λ₁."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    matrix, x = basis * [1, 3, 7] @ basis.T, vector(*basis[:, 0])
    sphere = Product((Sphere(),), Layout.of([x[0]]))
    problem = problem_of(lambda x: x @ matrix @ x / 2, x, manifolds=sphere)

    @jax.jit
    def measure():
        chart = Chart.at(problem, x)
        objective, _, origin = chart.local(problem, x)
        hessian = jax.jacfwd(lambda u: objective.evaluate((u,)).g[0])(origin[0])
        point = chart.point(problem, x, vector(*basis @ [5, 0.75, 0]))
        return hessian, chart.normal_curvature[0][0], point[0], chart.sizes(problem, x)[0]

    hessian, normal, point, sizes = measure()
    assert 0.1 < normal < 10
    assert_allclose(basis.T @ hessian @ basis, np.diag([normal, 2, 6]), atol=1e-13)
    assert_allclose(point, basis @ [0.8, 0.6, 0])
    assert_allclose(sizes, np.abs(basis[:, 0]).max())
