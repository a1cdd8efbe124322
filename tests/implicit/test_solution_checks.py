"""Polishing, the conditions of the theorem, and the value's derivative, against closed forms.

The functions are members of one family, so that each part compiles only once or twice.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cgjax.core.box import Box
from cgjax.core.objective import Evaluation, Objective, Residual
from cgjax.core.problem import Limits, Problem, Settings
from cgjax.core.space import Space
from cgjax.implicit import envelope, polishing, regularity, solves
from cgjax.implicit.chart import Chart
from cgjax.implicit.jacobian import Jacobian
from cgjax.implicit.local import LocalProblem
from cgjax.linalg.equilibration import Scaling
from cgjax.linalg.refinement import Request

A, CENTRE, ONES = np.array([[2.0, 1], [1, 3]]), np.array([1.0, 2]), np.ones(2)
FLAT, VALLEY = np.zeros((2, 2)), np.ones((2, 2))
SPACE, CHART = Space.of((CENTRE,)), Chart(None, None)
# With x₀ ≥ 2 the quadratic has its minimum here, where its gradient is (5/3, 0).
LOWER, ON_BOUND = np.array([2, -np.inf]), np.array([2, 5 / 3])


def problem_of(matrix=A, quartic=0.0, kink=0.0, tilt=0.0, lower=-np.inf * ONES, tol=0.0):
    """Minimise ½dᵀ·matrix·d + quartic·Σd⁴ + kink·|d₀| + tilt·d₀, where d = x − CENTRE."""

    def f(x):
        d = x[0] - CENTRE
        return d @ matrix @ d / 2 + quartic * jnp.sum(d**4) + kink * abs(d[0]) + tilt * d[0], []

    box = Box((lower,), (np.inf * ONES,))
    return Problem((CENTRE,), Limits(tol, None), box, None, SPACE, Settings(), Objective(f))


def compiled_once(function):
    """`function(problem, x)` as a function of x and the keywords of `problem_of`."""
    names = ("matrix", "quartic", "kink", "tilt", "lower", "tol")
    defaults = dict(zip(names, problem_of.__defaults__, strict=True))
    compiled = jax.jit(lambda x, settings: function(problem_of(**settings), (x,)))
    return lambda x, **changes: compiled(np.asarray(x, float), defaults | changes)


def examine_at(problem, x):
    """The checks at x as it is, which is taken for a solution."""
    local, yes = LocalProblem.at(problem, CHART, x), jnp.asarray(True)
    scaling = local.free_jacobian.scaling(SPACE, x)
    no_step = Request.damped(SPACE, (jnp.zeros(2),), tolerance=1.0)
    findings = solves.solve_all(local, scaling, no_step, checks=yes)[1]
    point = polishing.Polished(x, (1e-14 * ONES,), (jnp.abs(x[0]),), yes, scaling, findings)
    return regularity.examine(problem, CHART, point)


polish = compiled_once(lambda problem, x: polishing.polish(problem, CHART, x))
examine = compiled_once(examine_at)


@pytest.mark.parametrize(
    ("start", "changes", "solution"),
    [
        pytest.param(CENTRE, {}, CENTRE, id="exact"),
        pytest.param(CENTRE + 1e-6, {}, CENTRE, id="close"),
        pytest.param(CENTRE + 0.1, {"quartic": 1.0, "tol": 1.0}, CENTRE, id="loose tolerance"),
        pytest.param(ON_BOUND + 1e-6, {"lower": LOWER}, ON_BOUND, id="just off a bound"),
        pytest.param(
            [2 + 1e-6, 2],
            {"matrix": np.diag([0.0, 1]), "tilt": 1.0, "lower": LOWER},
            [2, 2],
            id="linear down to a bound",
        ),
    ],
)
def test_polishing_reaches_the_exact_solution(start, changes, solution):
    polished = polish(start, **changes)
    assert polished.found
    assert_allclose(polished.x[0], solution, rtol=1e-11)


def test_polishing_approaches_a_singular_minimum():
    polished = polish(CENTRE + 0.01, matrix=FLAT, quartic=1.0, tol=1e-5)
    assert polished.found
    assert_allclose(polished.x[0], CENTRE, atol=1e-5)


@pytest.mark.parametrize(
    ("start", "changes"),
    [
        pytest.param(CENTRE + 0.1, {}, id="far from the minimum"),
        pytest.param(CENTRE + 1e-9, {"kink": 1.0, "tilt": 0.3}, id="kink"),
        pytest.param(CENTRE, {"matrix": FLAT, "tilt": 1.0}, id="no minimum"),
        pytest.param([np.nan, 2], {}, id="nan"),
    ],
)
def test_polishing_that_fails_returns_its_start(start, changes):
    polished = polish(start, **changes)
    assert not polished.found
    assert_array_equal(polished.x[0], start)


def test_a_root_is_polished_but_not_held_by_a_bound():
    def residual(x):
        return (np.array([[2.0, 1], [-1, 3]]) @ (x[0] ** 2 - CENTRE),), []

    @jax.jit
    def polish_root(start, lower):
        shared = (start,), Limits(1.0, None), Box((lower,), (9 * ONES,)), None, SPACE, Settings()
        problem = Problem(*shared, Residual(residual).as_gradient(), has_value=False, is_root=True)
        return polishing.polish(problem, CHART, (start,))

    start = np.array([1.01, 1.4])
    polished = polish_root(start, 0 * ONES)
    assert polished.found
    assert_allclose(polished.x[0], np.sqrt(CENTRE), rtol=1e-12)
    assert not polish_root(start, np.array([1.01, 0])).found


@pytest.mark.parametrize(
    ("x", "changes", "stationary", "invertible", "strict"),
    [
        pytest.param(CENTRE, {}, True, True, True, id="regular"),
        pytest.param(ON_BOUND, {"lower": LOWER}, True, True, True, id="active bound"),
        pytest.param(CENTRE, {"lower": CENTRE - [0, 1]}, True, True, False, id="weak bound"),
        pytest.param(CENTRE, {"matrix": VALLEY}, True, False, True, id="singular"),
        pytest.param(CENTRE, {"matrix": np.diag([1.0, 0])}, True, True, True, id="empty row"),
        pytest.param(CENTRE + 0.1, {}, False, True, False, id="not stationary"),
    ],
)
def test_the_conditions_of_the_theorem(x, changes, stationary, invertible, strict):
    checks = examine(x, **changes)
    assert (checks.stationary, checks.invertible, checks.strict) == (stationary, invertible, strict)


def test_a_hessian_that_is_singular_only_at_the_solution_is_not_invertible():
    assert not examine(CENTRE + 1e-6, matrix=FLAT, quartic=1.0).invertible


def test_a_jump_in_the_gradient_is_noticed_where_the_gradient_is_zero():
    """JAX gives |d| the slope 1 at zero, which the tilt cancels."""
    assert not examine(CENTRE, kink=1.0, tilt=-1.0).invertible


def test_the_condition_sees_near_singularity_but_not_units():
    units = np.array([1e-4, 1e4])
    assert examine(CENTRE, matrix=A * np.outer(units, units)).condition < 100
    matrix = VALLEY + 1e-6 * np.eye(2)
    assert 0.1 < examine(CENTRE, matrix=matrix).condition / np.linalg.cond(matrix) < 10


def test_a_given_gradient_must_match_its_own_derivative():
    @jax.jit
    def is_invertible(hidden):
        def joint(x):
            g = A @ (x[0] - CENTRE)
            return Evaluation(None, (g + hidden * jax.lax.stop_gradient(g),), [])

        shared = (CENTRE,), Limits(None, None), None, None, SPACE, Settings()
        problem = Problem(*shared, Objective(None, joint), has_value=False)
        return examine_at(problem, (jnp.asarray(CENTRE),)).invertible

    assert is_invertible(0.0)
    assert not is_invertible(0.1)


@jax.jit
def value_tangent(stiffness, offset, stationary=True):
    """The tangent at θ = 1 of the minimum of ½·stiffness·‖x − θ·CENTRE‖² + 3θ, which is 3."""

    def objective_at(theta):
        return Objective(
            lambda x: (stiffness * jnp.sum((x[0] - theta * CENTRE) ** 2) / 2 + 3 * theta, [])
        )

    x, scales = (CENTRE + offset,), (ONES / jnp.sqrt(stiffness),)
    at_x, direct = jax.jvp(lambda theta: objective_at(theta).evaluate(x), (1.0,), (1.0,))
    jacobian = Jacobian.at(objective_at(1.0), x, symmetric=True)
    checks = regularity.Regularity(None, Scaling(scales, scales), 1.0, stationary, True, True)
    return *envelope.tangent(SPACE, jacobian, checks, (CENTRE,), at_x, direct), direct.value


def test_the_tangent_of_the_value_is_corrected_for_the_rounding_of_x():
    trusted, tangent, uncorrected = value_tangent(1e15, 1e-15, True)
    assert abs(uncorrected - 3) > 1
    assert trusted and tangent == pytest.approx(3, abs=1e-9)


def test_the_tangent_of_the_value_is_not_trusted_if_too_stiff_or_not_stationary():
    assert not value_tangent(1e26, 1e-15, True)[0]
    assert not value_tangent(1.0, 0.0, False)[0]
