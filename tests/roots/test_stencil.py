"""The residual that each rule allows, on curves whose shape is known. t is measured in steps."""

import jax
import numpy as np
import pytest

from cgjax.roots import stencil

RESOLUTION, REACH = 0.25, 0.5


@jax.jit
def rules(centre, changes):
    return {
        "line": stencil.by_line(changes, RESOLUTION),
        "sides": stencil.by_sides(centre, changes, RESOLUTION),
        "multiple": stencil.by_multiple_root(centre, changes, REACH),
    }


def allowed(curve):
    centre = np.float64(curve(0.0))
    changes = [np.float64(curve(float(t))) - centre for t in stencil.NODES]
    return {name: float(size) for name, size in rules(centre, changes).items()}


@pytest.mark.parametrize("slope", [3, -1e-100, 1e100])
def test_a_line_allows_its_rise_over_the_resolution(slope):
    sizes = allowed(lambda t: slope * (t + 0.1))
    assert sizes["line"] / abs(slope) == pytest.approx(RESOLUTION)
    assert sizes["multiple"] / abs(slope) < 1e-12


def test_noise_on_a_line_is_allowed_for_in_proportion():
    noise = 1e-3 * np.random.default_rng(0).normal(size=(5, 1000))
    changes = [t + noise[i] - noise[4] for i, t in enumerate(stencil.NODES)]
    sizes = jax.jit(stencil.by_line)(changes, 0.0)
    assert 1e-3 < np.median(sizes) < 1e-2 and sizes.max() < 0.1


def test_a_smooth_bend_is_not_noise():
    assert allowed(lambda t: t + 1e-4 * t**2 + 1e-5 * t**3)["line"] == pytest.approx(0.25, rel=0.01)


@pytest.mark.parametrize("power", [1 / 3, 1 / 2, 1, 2])
def test_a_power_of_the_distance_allows_its_value_at_the_resolution(power):
    assert allowed(lambda t: abs(t) ** power)["sides"] == pytest.approx(RESOLUTION**power)


def test_the_steep_side_of_a_kink_counts_only_if_the_sign_changes():
    assert allowed(lambda t: 1 + max(t, -1e6 * t))["sides"] == pytest.approx(RESOLUTION)
    assert allowed(lambda t: 1 + min(t, 1e6 * t))["sides"] == pytest.approx(1e6 * RESOLUTION)


def test_a_double_root_is_told_from_a_near_miss():
    assert allowed(lambda t: 3 * (t - 0.1) ** 2)["multiple"] == pytest.approx(3 * REACH**2)
    assert allowed(lambda t: 3 * (t - 0.1) ** 2 + 1e-3)["multiple"] == 0


@pytest.mark.parametrize("power", [3, 4, 5])
def test_a_root_of_higher_order_allows_its_value_at_the_reach(power):
    assert allowed(lambda t: t**power)["multiple"] == pytest.approx(REACH**power)


NO_ROOTS = {
    "a constant": lambda t: 1,
    "a jump": lambda t: 1 if t >= 0 else -1,
    "a jump on a slope": lambda t: 0.01 * t + (1 if t >= 0 else -1),
    "a pole": lambda t: 1 / (t - 0.5),
    "a penalty": lambda t: 1 + 0.01 * t if t >= 0 else 1e10,
    "NaN on one side": lambda t: 1 + 0.01 * t if t >= 0 else np.nan,
    "infinity on both sides": lambda t: np.inf if t else 1,
}


@pytest.mark.parametrize("name", NO_ROOTS)
def test_no_rule_explains_a_residual_without_a_root(name):
    assert all(size < abs(NO_ROOTS[name](0.0)) for size in allowed(NO_ROOTS[name]).values())
