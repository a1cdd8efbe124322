"""`curve_fit`, against SciPy and NIST's certified values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from benchmarks.problems.nist import regressions

RNG = np.random.default_rng(0)
X = np.linspace(0, 3, 12)
Y = 2 * np.exp(-1.3 * X) + 0.03 * RNG.normal(size=12)
SIGMA = RNG.uniform(0.02, 0.05, 12)


def decay(x, height, rate):
    return height * jnp.exp(-rate * x)


@pytest.mark.parametrize(
    "keywords",
    [
        {"sigma": SIGMA, "absolute_sigma": True, "bounds": ([0, 0], [5, 9])},
        {"sigma": np.diag(SIGMA**2) + 1e-4},
        {"loss": "soft_l1", "f_scale": 0.03},
    ],
    ids=["errors", "covariance", "robust"],
)
def test_the_fit_and_its_covariance_are_scipys(keywords):
    popt, pcov = cgjax.curve_fit(decay, list(X), list(Y), [1, 1], **keywords)
    exact = {"method": "trf", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    peer = scipy.optimize.curve_fit(decay, X, Y, [1, 1], **keywords, **exact)
    np.testing.assert_allclose(popt, peer[0], rtol=1e-7)
    np.testing.assert_allclose(pcov, peer[1], rtol=1e-5)


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["Bennett5", "MGH10"])
def test_certified_values(name):
    own = regressions()[name]
    for start in own.starts:
        popt, pcov = cgjax.curve_fit(own.model, own.x, own.y, start)
        np.testing.assert_allclose(popt, own.certified, rtol=1e-7)
        np.testing.assert_allclose(np.sqrt(np.diag(pcov)), own.deviations, rtol=1e-6)


def test_bad_data_and_undetermined_parameters_concern_their_own_curve():
    x, y, sigma = (np.tile(v, (5, 1)) for v in (X, Y, SIGMA))
    x[1, 3], y[2, 3], sigma[3, 3], x[4] = np.inf, np.nan, -1, 1
    fit = jax.vmap(lambda x, y, s: cgjax.curve_fit(decay, x, y, [1, 1], s, full_output=True))
    popt, pcov, result = fit(x, y, sigma)
    assert list(result.success) == [True, False, False, False, True]
    assert np.isfinite(pcov[0]).all() and np.isnan(popt[1:4]).all() and np.isnan(pcov[1:4]).all()
    assert np.isfinite(popt[4]).all() and np.isinf(pcov[4]).all()


def test_as_many_parameters_as_values_leave_no_scatter_to_go_by():
    popt, pcov = cgjax.curve_fit(lambda x, a: a * x["t"], {"t": 2.0}, 6, 1)
    assert popt == pytest.approx(3) and np.isinf(pcov).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_fixed_parameter_has_no_error_and_leaves_the_others_theirs(dtype):
    bounds = [-np.inf, -np.inf, 0.1], [np.inf, np.inf, 0.1]
    model = lambda x, height, rate, floor: decay(x, height, rate) + floor  # noqa: E731
    popt, pcov = cgjax.curve_fit(model, dtype(X), dtype(Y), [1, 1, 0.1], bounds=bounds)
    peer = scipy.optimize.curve_fit(decay, X, Y - 0.1, [1.0, 1.0])
    assert popt.dtype == dtype
    np.testing.assert_allclose(popt, [*peer[0], 0.1], rtol=1e-4)
    np.testing.assert_allclose(pcov, np.pad(peer[1], (0, 1)), rtol=1e-3)


def test_both_results_are_differentiable_unless_the_fit_fails():
    def fit(y):
        popt, pcov = cgjax.curve_fit(lambda x, a: a * x, X, y, [1.0])
        return popt[0] + pcov[0, 0]

    def closed_form(y):
        slope = X @ y / (X @ X)
        return slope + jnp.sum((y - slope * X) ** 2) / (len(X) - 1) / (X @ X)

    gradient = jax.jit(jax.grad(fit))
    np.testing.assert_allclose(gradient(Y), jax.grad(closed_form)(Y), rtol=1e-8)
    assert np.isnan(gradient(np.where(X == 0, np.nan, Y))).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"xdata": X * np.nan}, "xdata must be finite"),
        ({"ydata": Y * np.inf}, "ydata must be finite"),
        ({"ydata": Y[:, None]}, r"shape \(12,\), but ydata has \(12, 1\)"),
        ({"ydata": []}, "ydata is empty"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": SIGMA[1:]}, "sigma has shape"),
        ({"sigma": -np.eye(12)}, "positive definite"),
        ({"sigma": np.eye(12) + np.eye(12, k=1) / 4}, "must be symmetric"),
        ({"p0": [[1, 1]]}, "p0 must give"),
        ({"p0": [1, 1, 1]}, r"p0 has 3 value.*\(x, height, rate\)"),
        ({"p0": [1]}, "p0 has 1 value"),
        ({"p0": np.ones(100_000)}, "covariance of curve_fit needs a matrix"),
        ({"method": "lm"}, "no argument 'method'"),
    ],
)
def test_misuse(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cgjax.curve_fit(decay, **{"xdata": X, "ydata": Y, "p0": [1, 1]} | changes)
