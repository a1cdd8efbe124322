"""Stationary points that are no minima, and slopes that a far steeper one hides."""

import jax
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import cgjax

OBJECTIVES = {
    "xy": lambda x, y, a: a * x * y,
    "x": lambda x, y, a: x,
    "y²": lambda x, y, a: a * y**2,
    "cubic": lambda x, y, a: (x - y) ** 3 + (x - y) ** 4,
    "steep": lambda x, y, a: a * (x + y) + (x - y - 1) ** 2,
}
ROWS = {"line": lambda x, y: x + y, "circle": lambda x, y: x**2 + y**2, "y": lambda x, y: y}
INF = np.inf


@jax.jit
def _solve(x0, objective, row, a, low, high, bound):
    def rows(x):
        return jax.lax.switch(row, list(ROWS.values()), *x)

    def fun(x):
        return jax.lax.switch(objective, list(OBJECTIVES.values()), *x, a)

    constraint = NonlinearConstraint(rows, low, high)
    return cgjax.minimize(fun, x0, bounds=(bound, None), constraints=constraint, maxfev=5000)


def solve(objective, a, row, limits, x0, bound=-INF, dtype=np.float64):
    indices = list(OBJECTIVES).index(objective), list(ROWS).index(row)
    return _solve(np.array(x0, dtype), *indices, *np.array([a, *limits, bound], dtype))


# Each case has the arguments of `solve`, and the least f.
STATIONARY = {
    "a maximum that symmetry leads to": (("xy", 1, "line", (8, 8), (1, 1), 0), 0),
    "a start at a maximum": (("xy", 1, "line", (8, 8), (4, 4), 0), 0),
    "a start at zero, with no gradient": (("xy", 1, "line", (0, 0), (0, 0), -5), -25),
    "a maximum that only the row's curvature makes": (("x", 0, "circle", (1, 1), (1, 0)), -1),
    "a maximum with no multiplier": (("y²", -1, "circle", (1, 1), (1, 0)), -1),
    "a saddle inside the limits": (("xy", 1, "circle", (-INF, 2), (0, 0)), -1),
    "a maximum at a limit that does not hold it": (("y²", -1, "y", (0, 2), (1, 0)), -4),
    "an inflection": (("cubic", 0, "line", (2, 2), (1, 1)), -27 / 256),
    "a minimum that curves down across the row": (("xy", -1, "line", (8, 8), (4, 4)), -16),
    "a minimum that curves down beyond the bounds": (("xy", 1, "y", (0, 2), (0, 0), 0), 0),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", STATIONARY)
def test_only_a_minimum_is_a_success(name, dtype):
    arguments, least = STATIONARY[name]
    result = solve(*arguments, dtype=dtype)
    assert result.success and float(result.fun) == pytest.approx(least, rel=1e-4, abs=1e-6), result


@pytest.mark.parametrize(("slope", "total"), [(1e12, 0), (1e14, 0), (1e12, 4)])
def test_a_steep_slope_across_a_row_does_not_hide_that_along_it(slope, total):
    result = solve("steep", slope, "line", (total, total), (total / 2 + 2, total / 2 - 2))
    assert result.success
    np.testing.assert_allclose(result.x, [total / 2 + 0.5, total / 2 - 0.5], atol=1e-2)
