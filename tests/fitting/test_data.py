"""`curve_fit` takes data in the forms and the precision that SciPy's does, under JAX's defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from cgjax import Status

pytestmark = pytest.mark.usefixtures("float32_at_first", "default_promotion")

STEPS, NOISE = np.arange(24), np.random.default_rng(0).normal(size=24)
TIMES = 1.7e9 + 10 * STEPS
DECAYED = 5 * np.exp(-STEPS / 10) + 0.01 * NOISE


def decay(t, height, life):
    return height * jnp.exp(-(t - 1.7e9) / life)


def line(x, slope, intercept):
    return slope * x + intercept


class Frame:
    """As much of a DataFrame as cgjax reads."""

    def __init__(self, **columns):
        self.columns, self.data = list(columns), columns

    def __getitem__(self, name):
        return self.data[name]

    def __array__(self, dtype=None, copy=None):
        return np.stack(list(self.data.values()), 1)


@pytest.mark.parametrize(
    "times", [TIMES, list(TIMES), TIMES.astype(int)], ids=["array", "list", "integers"]
)
def test_float64_data_are_fitted_in_float64(times):
    popt, pcov, result = cgjax.curve_fit(decay, times, DECAYED, [1, 50], full_output=True)
    peer = scipy.optimize.curve_fit(
        lambda t, a, b: a * np.exp(-(t - 1.7e9) / b), TIMES, DECAYED, [1, 50]
    )
    np.testing.assert_allclose(popt, peer[0], rtol=1e-7)
    np.testing.assert_allclose(pcov, peer[1], rtol=1e-4)
    assert {(type(v), v.dtype.name) for v in (popt, pcov, result.fun)} == {(np.ndarray, "float64")}
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("x", [STEPS, range(24)], ids=["array", "range"])
def test_large_integers_keep_their_values(x):
    y, start = 2 * 10**9 * STEPS + 10**9, np.array([3 * 10**9, 1])
    popt, _ = cgjax.curve_fit(line, x, y, start, bounds=([0, None], np.array([2**40, 2**41])))
    np.testing.assert_allclose(popt, [2e9, 1e9], rtol=1e-12)


def test_a_parabola_on_years_has_the_errors_of_a_polynomial_fit():
    y = 0.3 * (STEPS - 10) ** 2 + NOISE
    popt, pcov = cgjax.curve_fit(
        lambda x, *p: jnp.polyval(jnp.array(p), x), 2000 + STEPS, y, [1, 1, 1]
    )
    exact = np.polyfit(2000 + STEPS, y, 2, cov=True)
    np.testing.assert_allclose(popt, exact[0], rtol=1e-7)
    np.testing.assert_allclose(pcov, exact[1], rtol=1e-3)


def test_jax_arrays_keep_their_type_and_a_fit_of_rounded_data_is_no_success():
    def fit(t, y):
        return cgjax.curve_fit(decay, t, y, [1, 50], full_output=True)

    popt, _, result = fit(jnp.asarray(TIMES), jnp.asarray(DECAYED))
    assert isinstance(popt, jax.Array) and popt.dtype == np.float32 and result.success
    # Under a transformation the fit is in JAX's precision, which cannot hold these times.
    popt, _, result = jax.vmap(lambda y: fit(TIMES, y))(DECAYED[None])
    assert result.status == Status.PRECISION_LOSS and np.isnan(popt).all()


def test_a_model_may_read_a_table_by_name():
    table = Frame(t=TIMES, group=STEPS % 2, note=np.array(["a"] * 24))
    y = 3 * STEPS + np.array([1, 5])[STEPS % 2]

    def model(table, slope, *levels):
        return slope * (table["t"] - table.t[0]) + jnp.array(levels)[table["group"]]

    np.testing.assert_allclose(cgjax.curve_fit(model, table, y, [1, 0, 0])[0], [0.3, 1, 5])


def test_a_jitted_model_that_closes_over_numpy_works_in_both_precisions(compilations):
    """JAX would reuse its conversion of `origin` under the other setting."""
    origin = np.full(24, 1.7e9 + 1)
    model = jax.jit(lambda t, slope, intercept: slope * (t - origin) + intercept)
    assert model(TIMES, 1.0, 0.0).dtype == np.float32
    popt, _ = cgjax.curve_fit(model, TIMES, 2 * (TIMES - origin) + 3, [1, 1])
    np.testing.assert_allclose(popt, [2, 3])
    for _ in range(2):
        compilations.clear()
        assert cgjax.curve_fit(model, TIMES, TIMES - origin, [1, 1])[0][0] == pytest.approx(1)
    assert not compilations
    assert jax.jit(lambda x: x * origin)(1.0).dtype == np.float32


def test_a_model_that_needs_float32_gets_it_with_a_warning():
    first = jnp.ones(24)

    def grown(x, rate):
        return jax.lax.fori_loop(0, 2, lambda _, y: y + rate * x, first)

    with pytest.warns(UserWarning, match="solves in float32") as caught:
        popt, _ = cgjax.curve_fit(grown, STEPS, 1 + 3.0 * STEPS, [1])
    assert popt == pytest.approx(1.5) and caught[0].filename == __file__
