"""The minimisers of a quadratic model, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from cgjax.core.box import Box
from cgjax.core.problem import Limits, Problem, Settings
from cgjax.core.space import Space
from cgjax.linalg import orthogonal
from cgjax.trust_region import bounded, region, steihaug
from cgjax.trust_region.marquardt import SLACK, Marquardt

RNG = np.random.default_rng(0)
J, R = RNG.normal(size=(9, 5)), RNG.normal(size=9)
ZERO, SCALES = (jnp.zeros(5),), RNG.uniform(0.5, 2, 5)
SPACE = Space.of(ZERO)


def problem(box=None):
    return Problem(ZERO, Limits(None, 0), box, None, SPACE, Settings(), None)


def dense(radius, jacobian=J):
    factors = orthogonal.factor(jnp.asarray(jacobian / SCALES).T, jnp.asarray(R), 1e-14)
    return Marquardt(SPACE, ZERO, factors, SCALES, radius)


def truncated(radius, matrix=J.T @ J):
    multiply = lambda v: (matrix @ v[0],)  # noqa: E731
    return steihaug.Steihaug(problem(), (J.T @ R,), multiply, None, (SCALES,), radius, 1e-12)


def solved(make, *arguments):
    return jax.jit(lambda: make(*arguments).solve(lambda v: v, None, None)[0])()


@pytest.mark.parametrize("make", [dense, truncated])
def test_a_large_region_holds_the_least_squares_step(make):
    solution = solved(make, 1e9)
    np.testing.assert_allclose(solution.step[0], np.linalg.lstsq(J, -R)[0], rtol=1e-9)
    assert solution.curvature == pytest.approx(np.sum((J @ solution.step[0]) ** 2))


def test_marquardts_step_solves_the_damped_equations_at_the_radius():
    (step,), _, _, damping = solved(dense, 0.1)
    assert 0.1 <= np.linalg.norm(SCALES * step) <= 0.1 * SLACK
    np.testing.assert_allclose((J.T @ J + damping * np.diag(SCALES**2)) @ step, -J.T @ R)


def test_dependent_columns_share_a_step():
    jacobian = np.c_[J[:, :4], J[:, 0] - J[:, 1]]
    (step,) = solved(dense, 1e9, jacobian).step
    np.testing.assert_allclose(jacobian @ step, jacobian @ np.linalg.lstsq(jacobian, -R)[0])
    assert np.abs(step).max() < 3 and (step != 0).all()


def test_the_factors_keep_the_digits_that_normal_equations_lose():
    matrix = np.vander(np.linspace(0, 1, 30), 12)
    _, r, b = jax.jit(orthogonal.factor)(matrix.T, matrix.sum(1))
    assert np.linalg.cond(matrix) > 1e8
    np.testing.assert_allclose(orthogonal.solve_upper(r, b), 1, atol=1e-7)
    np.testing.assert_allclose(r[:4, :4].T @ orthogonal.solve_transposed(r[:4, :4], b[:4]), b[:4])


@pytest.mark.parametrize("matrix", [J.T @ J, J.T @ J - 9 * np.eye(5)])
def test_steihaugs_step_ends_on_the_edge_below_the_cauchy_point(matrix):
    (step,), g = solved(truncated, 0.3, matrix).step, J.T @ R
    assert np.linalg.norm(SCALES * step) == pytest.approx(0.3)
    downhill = -0.3 * g / SCALES**2 / np.linalg.norm(g / SCALES)
    model = lambda s: g @ s + s @ matrix @ s / 2  # noqa: E731
    assert model(step) <= min(model(t * downhill) for t in np.linspace(0, 1, 50)) + 1e-12


@pytest.mark.parametrize(("least", "found"), [(-0.1, True), (0.1, False), (-1e-12, False)])
def test_negative_curvature_is_found_unless_it_is_rounding(least, found):
    eigenvalues = np.array([least, 1, 2, 3, 4])
    (d,), curvature, _ = steihaug.downward_direction(
        SPACE, lambda v: (eigenvalues * v[0],), (jnp.ones(5),), 5
    )
    assert curvature == (pytest.approx(eigenvalues @ d**2) if found else 0)
    assert (curvature < 0) == found


@pytest.mark.parametrize("make", [dense, truncated])
def test_a_step_within_bounds_is_the_best_on_its_face_and_near_scipys(make):
    lower = np.full(5, np.linalg.lstsq(J, -R)[0].min() / 2)
    box = Box((lower,), (np.full(5, np.inf),))
    run = jax.jit(lambda: bounded.solve(problem(box), make(1e9), ZERO, (J.T @ R,), lambda v: v))
    solution, met_bound, *_ = run()
    (step,) = solution.step
    assert met_bound and (step >= lower - 1e-14).all()
    np.testing.assert_allclose((J.T @ (J @ step + R))[step > lower], 0, atol=1e-9)
    least = scipy.optimize.lsq_linear(J, -R, (lower, np.inf)).cost
    assert R @ R - np.sum((J @ step + R) ** 2) > 0.95 * (R @ R - 2 * least)


def test_the_radius_follows_the_agreement():
    rule = region.RadiusRule(good=0.75, exact=0.05, boost=4.0)
    radii = rule.after(
        1.5, 1.0, np.array([1.0, 0.8, 0.5, 0.1]), np.array([True, True, True, False])
    )
    assert list(radii) == [4, 2, 1.5, 0.5]
    assert not region.is_acceptable(np.nan, 1.0) and not region.is_acceptable(0.0, -1.0)
