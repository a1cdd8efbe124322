"""A fit that has found its answer returns it, and no other succeeds."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from benchmarks import stress_curves
from benchmarks.curve_oracle import Oracle
from benchmarks.problems.curves import FAMILIES, POINTS, Curve
from cgjax import Status

NOISE = np.random.default_rng(0).normal(size=POINTS)
MATRIX_FREE = {"preconditioner": lambda x, g: g}


def fit(name, precision, x, truth, noise, start, fixed=None):
    """The status and the oracle's verdict. The families of one size share a compiled fit."""
    family, x = FAMILIES[name], np.linspace(*x, POINTS).astype(precision)
    y = family.predict(np, np.float64(x), np.array(truth)) + noise * NOISE
    fields = (np.asarray(v, precision) for v in (y, np.ones(POINTS), start))
    curve = Curve(x, *fields, np.arange(len(truth)) == fixed, np.array(truth))
    case = stress_curves.Case(name, precision, fixed is not None)
    ((status, popt, pcov),) = stress_curves.fitted(case, [curve])
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return Status(status), Oracle(family, curve, precision).judge(status == 0, popt, pcov)


@pytest.mark.usefixtures("default_promotion")
class TestCurves:
    @pytest.mark.parametrize(
        "case",
        [
            ("stretched exponential", "float32", (0, 10), (3, 2, 0.6), 0.01, (1, 1, 1)),
            ("stretched exponential", "float64", (0, 10), (3, 2, 0.6), 0.01, (1, 1, 0.5)),
            ("logistic", "float32", (0, 119), (5, 1.2, 90), 0.02, (4, 0.5, 88)),
            ("Gaussian", "float32", (655.8, 656.8), (2, 656.28, 0.1), 0.02, (1, 656.3, 0.2)),
            ("decay to a floor", "float64", (0, 500), (1e6, 0.008, 2e4), 300, (1, 1, 1)),
            ("decay to a floor", "float32", (0, 5e-9), (2e-12, 1e9, 1e-13), 1e-14, (1, 1, 1)),
            ("parabola", "float32", (1990, 2020), (0.3, -1203, 1206007), 3, (1, 1, 1)),
            ("two decays", "float64", (0, 5), (2, 4, 1, 0.4), 0.005, (1, 1, 1, 1)),
            ("decay to a floor", "float64", (0, 5), (2, 1.5, 4), 0.01, (0, 0, 0)),
        ],
        ids=[
            "a sample at zero",
            "a sample at zero from the start",
            "an overflow in a flat tail",
            "a narrow line far from zero",
            "an amplitude far from its start",
            "SI units",
            "a parabola on years",
            "a symmetric start",
            "a start of zeros",
        ],
    )
    def test_the_answer_is_found_with_its_errors(self, case):
        status, verdict = fit(*case)
        assert verdict.solved and not (verdict.wrong_errors or verdict.no_errors), status

    @pytest.mark.parametrize(
        "case",
        [
            ("logistic", "float32", (0, 119), (8e4, 0.2, 60), 300, (1, 1, 1)),
            ("logistic", "float32", (0, 1e-9), (3, 2e10, 5e-10), 0.01, (1, 1, 1)),
            ("Gaussian", "float32", (650, 660), (2, 655, 1), 0.02, (1, 1, 1)),
            ("parabola", "float32", (1.7e9, 1.70001e9), (0, 1.4e-3, -2.38e6), 0.05, (1, 1, 1)),
            (
                "decay to a floor",
                "float64",
                (0, 500),
                (1e6, 0.008, 2e4),
                300,
                (-2e12, -8e-10, 2e12),
            ),
            (
                "Gaussian on a background",
                "float64",
                (650, 660),
                (2, 655, 1, 3),
                0.02,
                (1, 1, 1, 1),
                2,
            ),
        ],
        ids=[
            "a huge first step",
            "x lost beside a parameter",
            "every column underflows",
            "columns dependent by rounding",
            "a drift to infinity",
            "a narrow peak far from the data",
        ],
    )
    def test_a_plateau_or_a_drift_is_no_success(self, case):
        status, verdict = fit(*case)
        assert verdict.solved or status == Status.PRECISION_LOSS

    @pytest.mark.parametrize(
        ("name", "precision", "fix", "seed", "number"),
        [
            ("step", "float32", False, 14, 62),
            ("broken line", "float64", False, 14, 218),
            ("line", "float32", True, 14, 30),
            ("Hill", "float32", True, 15, 54),
            ("parabola", "float32", False, 15, 254),
        ],
        ids=[
            "terms of 1 that cancel over data of 1e-21",
            "terms of 200 that cancel over data of 1e-14",
            "a few roundings of the slope are two standard errors",
            "no unknown has any effect",
            "a short move leaves the rounding of a parabola on years as it is",
        ],
    )
    def test_what_rounding_hides_gives_no_wrong_answer(self, name, precision, fix, seed, number):
        case = stress_curves.Case(name, precision, fix)
        curve = stress_curves.drawn(case, seed, number + 1)[number]
        ((status, popt, pcov),) = stress_curves.fitted(case, [curve])
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            verdict = Oracle(FAMILIES[name], curve, precision).judge(status == 0, popt, pcov)
        assert not (verdict.false or verdict.wrong_errors)


@pytest.mark.parametrize("model", [{}, MATRIX_FREE], ids=["dense", "matrix-free"])
def test_a_line_on_unix_times_in_float32_has_the_right_slope_or_none(model):
    def solve(t, y):
        return cgjax.least_squares(lambda p: p[0] * t + p[1] - y, jnp.ones(2, t.dtype), **model)

    spans = np.array([600, 3600, 86_400, 3e7])
    t = np.float32(1.7e9 + spans[:, None] * np.linspace(0, 1, POINTS))
    y = np.float32(20 + 5 * (t - 1.7e9) / spans[:, None] + 0.05 * NOISE)
    result = jax.vmap(solve)(t, y)
    is_right = np.isclose(result.x[:, 0], 5 / spans, rtol=0.03, atol=0)
    assert np.where(result.success, is_right, result.status == Status.PRECISION_LOSS.value).all()
    assert result.success[-1]


def test_residuals_of_any_size_in_float32():
    def solve(size):
        return cgjax.least_squares(
            lambda p: size * (jnp.stack([p, p]) - ends), jnp.float32(1), history=True, maxiter=20
        )

    ends, sizes = np.float32([2, 4]), np.float32([1e-30, 1e-20, 1e-10, 1, 1e10, 1e25])
    result = jax.vmap(solve)(sizes)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 3, rtol=1e-6)
    np.testing.assert_allclose(result.cost[2:5], sizes[2:5] ** 2, rtol=1e-6)
    np.testing.assert_array_equal(result.history.fun[np.arange(6), result.nit], result.cost)


def test_a_breakpoint_that_is_one_of_the_samples():
    x = np.arange(21.0)

    def broken(x, c, a, b, knot):
        return c + a * x + b * jnp.maximum(x - knot, 0)

    # A dip at the corner pulls the breakpoint onto that sample from both sides.
    y = np.array(broken(x, 1, 0.5, 2, 10)) - 0.5 * (x == 10) + 0.01 * NOISE[:21]
    popt, pcov = cgjax.curve_fit(broken, x, y, [0, 1, 1, 7.3])
    linear = np.linalg.lstsq(np.c_[np.ones(21), x, np.maximum(x - 10, 0)], y)[0]
    np.testing.assert_allclose(popt, [*linear, 10], rtol=1e-6)
    assert np.isfinite(pcov).all()


@functools.cache
def singular_fit():
    """Powell's function, Freudenstein and Roth's, one with a huge constant, one with an edge."""
    t = np.linspace(0, 1, 4)
    cases = [
        lambda x: [
            x[0] + 10 * x[1],
            5**0.5 * (x[2] - x[3]),
            (x[1] - 2 * x[2]) ** 2,
            10**0.5 * (x[0] - x[3]) ** 2,
        ],
        lambda x: [
            x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
            x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
            x[2],
            x[3] ** 2 + 1,
        ],
        lambda x: list((1e9 + x[0] * jnp.exp(x[1] * t)) - (1e9 + np.exp(t) + 0.01 * NOISE[:4])),
        lambda x: list(jnp.where(x[0] > 1, x, jnp.nan)),
    ]
    branches = [lambda x, case=case: jnp.stack(case(x)) for case in cases]
    return jax.jit(
        lambda i, x0, maxfev: cgjax.least_squares(
            lambda x: jax.lax.switch(i, branches, x), x0, maxfev=maxfev
        )
    )


def test_a_singular_solution_at_zero_is_reached_promptly():
    result = singular_fit()(0, np.array([3.0, -1, 0, 1]), 10_000)
    assert result.success and result.njev < 60 and abs(result.x).max() < 1e-8


def test_a_minimum_where_the_jacobian_is_singular_is_a_success_within_any_budget():
    start = np.array([0.5, -2, 1, 1])
    result = singular_fit()(1, start, 10_000)
    assert result.success and 2 * result.cost == pytest.approx(48.98425367924 + 1, rel=1e-10)
    for maxfev in range(1, result.nfev, 7):
        short = singular_fit()(1, start, maxfev)
        assert short.nfev <= maxfev and short.status in (Status.MAX_EVALUATIONS, Status.CONVERGED)


def test_noise_from_a_constant_in_the_model_does_not_deny_a_success():
    t = np.linspace(0, 1, 4)
    exact = scipy.optimize.curve_fit(
        lambda t, a, b: a * np.exp(b * t), t, np.exp(t) + 0.01 * NOISE[:4]
    )
    result = singular_fit()(2, np.array([2.0, 0.5, 1, 1]), 10_000)
    assert result.success
    np.testing.assert_allclose(result.x[:2], exact[0], rtol=1e-3)


def test_a_minimum_on_the_edge_of_the_domain_says_so():
    assert singular_fit()(3, np.full(4, 2.0), 10_000).status == Status.LINE_SEARCH_FAILED


def test_columns_that_only_their_noise_makes_independent_are_no_success():
    """In float32, 1 − exp(−kx) is mostly rounding for these k."""
    x = np.linspace(0, 1, POINTS, dtype=np.float32)
    y = np.float32(1 - np.exp(-4 * x) + 0.01 * NOISE)

    def solve(k):
        start = jnp.stack([1.4 / k, k])
        return cgjax.least_squares(lambda p: p[0] * (1 - jnp.exp(-p[1] * x)) - y, start)

    result = jax.vmap(solve)(np.geomspace(1e-7, 1e-2, 200, dtype=np.float32))
    assert result.success.any() and np.allclose(result.x[result.success], [1, 4], rtol=0.03)


def test_redundant_and_unused_parameters_succeed_without_errors():
    x = np.linspace(0, 1, POINTS)
    popt, pcov = cgjax.curve_fit(lambda x, a, b, _: a * b * x, x, 6 * x + 0.01 * NOISE, [1, 2, 5])
    assert popt[0] * popt[1] == pytest.approx(6 + 0.01 * (x @ NOISE) / (x @ x)) and popt[2] == 5
    assert np.isinf(pcov).all()


def test_a_model_that_is_zero_only_in_float32_is_no_fit():
    def models(p, x, is_peak):
        hill = p[0] * (1 - 1 / (1 + (x / p[1]) ** p[2]))
        return jnp.where(is_peak, p[0] * jnp.exp(-(((x - p[1]) / 0.4) ** 2)), hill)

    unit = np.linspace(0, 1, POINTS, dtype=np.float32)
    for x, truth, is_peak in (
        (1e-9 * unit, [2e-12, 2e-10, 2], False),
        (546 + unit, [3, 546.5, 1], True),
    ):
        y = models(np.float32(truth), x, is_peak)
        result = cgjax.least_squares(
            lambda p, x, y, is_peak: models(p, x, is_peak) - y,
            np.ones(3, np.float32),
            (x, y, is_peak),
        )
        assert not result.success or np.allclose(result.x[:2], truth[:2], rtol=1e-3, atol=0)


def test_a_far_peak_whose_amplitude_makes_up_for_its_centre_is_no_fit(default_promotion):
    """In float32 the two columns are dependent by rounding, and that of the centre is faint."""
    rng, spans = np.random.default_rng(0), np.geomspace(3e3, 3e4, 40)[:, None]
    x = np.float32(1.7e9 + spans * np.linspace(0, 1, 60))

    def peak(x, a, centre, width):
        return a / (1 + ((x - centre) / width) ** 2)

    y = peak(x, 1e5, 1.7e9 + 0.6 * spans, spans / 7) + rng.normal(0, 1e3, x.shape)

    def fit(x, y, width):
        model = lambda x, a, centre: peak(x, a, centre, width)  # noqa: E731
        return cgjax.curve_fit(model, x, y, np.ones(2, np.float32))[0]

    found = jax.vmap(fit)(x, np.float32(y), np.float32(spans[:, 0] / 7))
    assert np.all(np.isnan(found[:, 0]) | (abs(found[:, 0] / 1e5 - 1) < 0.1))


def test_a_break_far_outside_the_data_with_terms_that_cancel_is_no_fit():
    years = np.arange(25.0)
    y = 1e-6 * (6 + 0.1 * years + 0.5 * np.maximum(years - 8, 0))

    def broken(x, c, a, b, knot):
        return c + a * (x - 1915) + b * jnp.maximum(x - knot, 0)

    popt, _ = cgjax.curve_fit(broken, 1915 + years, y, np.ones(4))
    assert np.isnan(popt).all() or np.allclose(popt, [6e-6, 1e-7, 5e-7, 1923], atol=0)


def test_a_matrix_free_fit_takes_a_sample_at_zero():
    t = np.linspace(0, 10, POINTS)

    def stretched(p):
        return p[0] * jnp.exp(-((t / p[1]) ** p[2]))

    y = stretched([3, 2, 0.6])
    result = cgjax.least_squares(lambda p: stretched(p) - y, [1, 1, 0.5], **MATRIX_FREE)
    assert result.success
    np.testing.assert_allclose(result.x, [3, 2, 0.6])


def test_an_amplitude_whose_square_underflows_is_found_from_ones():
    t = np.linspace(0, 3, POINTS, dtype=np.float32)
    y = np.float32(1e-21 * np.exp(-t / 0.6))
    result = cgjax.least_squares(lambda p: p[0] * jnp.exp(-t / p[1]) - y, np.float32([1, 1]))
    assert result.success
    np.testing.assert_allclose(result.x, [1e-21, 0.6], rtol=1e-5)
