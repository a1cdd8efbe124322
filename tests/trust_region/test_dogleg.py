"""The dogleg step, against its definition worked out with NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from cgjax.trust_region import dogleg

EPS = np.finfo(float).eps
RNG = np.random.default_rng(0)
A, F = RNG.normal(size=(4, 4)), RNG.normal(size=4)
NEWTON, GRADIENT = -np.linalg.solve(A, F), A.T @ F
CAUCHY = -GRADIENT * (GRADIENT @ GRADIENT) / np.sum((A @ GRADIENT) ** 2)
norm, step, newton_step = np.linalg.norm, jax.jit(dogleg.step), jax.jit(dogleg.newton_step)


def test_the_newton_step_solves_the_system():
    np.testing.assert_allclose(newton_step(EPS, A, F), NEWTON)


def test_a_zero_pivot_gives_a_long_finite_step():
    z = newton_step(EPS, np.diag([1.0, 1, 1, 0]), F)
    np.testing.assert_allclose(z, -F / [1, 1, 1, EPS])


def test_a_wide_radius_gives_the_newton_step():
    np.testing.assert_array_equal(step(A, F, NEWTON, 1.01 * norm(NEWTON), None), NEWTON)


def test_a_narrow_radius_gives_steepest_descent():
    np.testing.assert_allclose(step(A, F, NEWTON, norm(CAUCHY) / 3, None), CAUCHY / 3)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_the_second_leg_ends_at_the_radius_whatever_the_size_of_the_residual(scale):
    radius = (norm(CAUCHY) + norm(NEWTON)) / 2
    t = brentq(lambda t: norm(CAUCHY + t * (NEWTON - CAUCHY)) - radius, 0, 1)
    z = step(A, scale * F, scale * NEWTON, scale * radius, None)
    np.testing.assert_allclose(z / scale, CAUCHY + t * (NEWTON - CAUCHY))


@pytest.mark.parametrize("broken", [np.nan, np.inf])
def test_without_a_newton_step_it_is_the_cauchy_point(broken):
    np.testing.assert_allclose(step(A, F, np.full(4, broken), 1e3, None), CAUCHY)


def test_a_step_stays_within_the_bounds_and_lowers_the_model():
    rng = np.random.default_rng(1)
    for _ in range(50):
        a, f = rng.normal(size=(4, 4)), rng.normal(size=4)
        lower, upper = -0.05 * rng.integers(2, size=4), np.full(4, 0.05)
        z = np.asarray(step(a, f, -np.linalg.solve(a, f), 100.0, (lower, upper)))
        can_descend = ((a.T @ f < 0) | (lower < 0)).any()
        assert (lower <= z).all() and (z <= upper).all()
        assert norm(f + a @ z) < norm(f) or not can_descend
