"""`curve_fit` by name, without a guess and with missing data, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 4, 40)
Y = 2 * np.exp(-1.3 * T) + 0.5 + RANDOM.normal(0, 0.02, 40)
SIGMA = RANDOM.uniform(0.01, 0.03, 40)


def decay(t, size, rate, floor):
    return size * jnp.exp(-rate * t) + floor


def by_scipy(*data, **keywords):
    return scipy.optimize.curve_fit(decay, *data, ftol=1e-14, xtol=1e-14, **keywords)


def assert_same_fit(ours, theirs):
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-6)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-4)


def test_without_a_guess():
    *found, result = cgjax.curve_fit(decay, T, Y, full_output=True)
    assert_same_fit(found, by_scipy(T, Y))
    np.testing.assert_allclose(result.stderr**2, np.diag(found[1]))
    assert "\nrate " in result.summary()
    bounds = {"size": (4, 8), "rate": (2, None), "floor": (None, -3)}
    start = cgjax.curve_fit(decay, T, Y, bounds=bounds, maxiter=0, full_output=True)[2].x
    np.testing.assert_array_equal(start, [6, 3, -4])


def test_by_name_in_the_order_of_the_sorted_names():
    popt, pcov = cgjax.curve_fit(decay, T, Y, {"size": 1, "rate": 1, "floor": 0})
    values, covariance = by_scipy(T, Y)
    assert list(popt) == ["floor", "rate", "size"]
    assert_same_fit((list(popt.values()), pcov), (values[::-1], covariance[::-1, ::-1]))


def test_a_parameter_with_a_default_may_be_left_out():
    popt, _ = cgjax.curve_fit(lambda t, slope, at=2.0: slope * t + at, T, 3 * T + 2, {"slope": 0})
    assert popt == {"slope": pytest.approx(3)}


def with_gaps(values, *places):
    return np.where(np.isin(np.arange(40), places), np.nan, values)


def test_missing_points_are_left_out():
    t, y, sigma = with_gaps(T, 0, 7), with_gaps(Y, 7, 20, 21), with_gaps(SIGMA, 30)
    kept = np.isfinite(t + y + sigma)
    *found, result = cgjax.curve_fit(decay, t, y, None, sigma, nan_policy="omit", full_output=True)
    assert_same_fit(found, by_scipy(T[kept], Y[kept], sigma=SIGMA[kept]))
    assert ["data", "35"] in [line.split() for line in result.summary().splitlines()]

    matrix = np.outer(SIGMA, SIGMA) * 0.5 ** abs(np.arange(40)[:, None] - np.arange(40))
    kept = np.isfinite(y)
    found = cgjax.curve_fit(decay, T, y, sigma=matrix, nan_policy="omit")
    assert_same_fit(found, by_scipy(T[kept], Y[kept], sigma=matrix[kept][:, kept]))


def test_each_curve_of_a_batch_may_lack_other_points():
    curves = np.stack([with_gaps(Y, 3), with_gaps(Y, *range(10, 30)), np.full(40, np.nan)])
    popt, pcov = jax.vmap(lambda y: cgjax.curve_fit(decay, T, y, nan_policy="omit"))(curves)
    for index, kept in enumerate(np.isfinite(curves[:2])):
        assert_same_fit((popt[index], pcov[index]), by_scipy(T[kept], Y[kept]))
    assert np.isnan(popt[2]).all()


def test_a_missing_point_has_no_influence():
    def slope(y):
        return cgjax.curve_fit(lambda t, a: a * t, with_gaps(T, 5), y, nan_policy="omit")[0][0]

    weights = np.nan_to_num(with_gaps(T, 5, 9))
    np.testing.assert_allclose(jax.grad(slope)(with_gaps(Y, 9)), weights / (weights @ weights))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"p0": {"size": 1, "rat": 1, "floor": 0}}, "'rat'.*Did you mean 'rate'"),
        ({"p0": {"size": 1, "rate": 1}}, "no key 'floor'"),
        ({"bounds": {"flor": (0, 1)}}, "'flor'.*Did you mean 'floor'"),
        ({"f": lambda t, *p: p[0] * t}, "give p0"),
        ({"ydata": with_gaps(Y, 1)}, 'nan_policy="omit"'),
        ({"ydata": Y + np.inf, "nan_policy": "omit"}, "ydata must be finite"),
        ({"ydata": Y + np.nan, "nan_policy": "omit"}, "no point"),
        ({"nan_policy": "propagate"}, "nan_policy must be"),
    ],
)
def test_misuse_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        cgjax.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | keywords)
