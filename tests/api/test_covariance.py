"""`covariance=True` and `Result.summary`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import cgjax

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 3, 30)
Y = 1 + 2 * T - 0.3 * T**2 + RANDOM.normal(0, 0.1, 30)
SAMPLES = RANDOM.normal(3, 2, 200)
START = {"mean": 0.0, "sigma": 1.0}


def likelihood(p, samples):
    return jnp.sum(jnp.log(p["sigma"]) + (samples - p["mean"]) ** 2 / (2 * p["sigma"] ** 2))


def estimate(samples, **keywords):
    keywords = {"bounds": {"sigma": (0.01, None)}} | keywords
    return cgjax.minimize(likelihood, START, (samples,), covariance=True, **keywords)


def parabola(bounds):
    def residuals(p):
        return p["line"][0] + p["line"][1] * T + p["bend"] * T**2 - Y

    start = {"line": np.zeros(2), "bend": 0.0}
    return cgjax.least_squares(residuals, start, bounds=bounds, covariance=True)


def test_a_fit_has_the_covariance_of_linear_regression():
    result = parabola({"bend": (None, None)})
    order = [0, 2, 1]
    expected = np.polyfit(T, Y, 2, cov=True)[1][order][:, order]
    np.testing.assert_allclose(result.cov, expected, rtol=1e-9)
    np.testing.assert_allclose(ravel_pytree(result.stderr)[0] ** 2, np.diag(expected), rtol=1e-9)


def test_a_fixed_unknown_has_no_error_and_takes_no_degree_of_freedom():
    result = parabola({"bend": (-0.3, -0.3)})
    line, expected = np.polyfit(T, Y + 0.3 * T**2, 1, cov=True)
    assert result.stderr["bend"] == 0 and not result.cov[0].any()
    np.testing.assert_allclose(result.cov[1:, 1:], expected[::-1, ::-1], rtol=1e-9)

    rows = {line.split("  ")[0]: line.split() for line in result.summary().splitlines()}
    assert rows["bend"][1:] == ["-0.3", "0", "fixed"]
    assert float(rows["line[1]"][1]) == pytest.approx(line[0], rel=1e-5)
    assert float(rows["line[1]"][2]) == pytest.approx(expected[0, 0] ** 0.5, rel=1e-2)
    assert float(rows["reduced χ²"][-1]) == pytest.approx(float(result.cost) / 14, rel=1e-5)
    correlation = expected[0, 1] / np.sqrt(expected[0, 0] * expected[1, 1])
    assert rows["line[0]"] == ["line[0]", "line[1]", f"{correlation:.3f}"]
    assert repr(result.summary()).startswith("Levenberg-Marquardt: Converged.")


def test_the_order_is_that_of_ravel_pytree():
    """A large leaf or one of another type has a block of its own, which changes the solver's."""
    start = {"a": np.ones(2), "b": np.ones(1, np.float32), "c": np.ones(2)}
    weights = {"a": np.array([1.0, 2]), "b": np.float32([3]), "c": np.array([4.0, 5])}

    def fun(p):
        return sum(jnp.sum(weights[key] * p[key] ** 2).astype(float) for key in p) / 2

    result = cgjax.minimize(fun, start, tol=1e-6, covariance=True)
    np.testing.assert_allclose(result.cov, np.diag(1 / np.arange(1, 6)), rtol=1e-6)
    np.testing.assert_allclose(result.stderr["c"], [1 / 2, 5**-0.5])


def test_a_likelihood_has_fishers_errors():
    result, spread = estimate(SAMPLES), SAMPLES.std()
    np.testing.assert_allclose(result.cov, np.diag([1, 0.5]) * spread**2 / 200, atol=1e-12)
    fixed = estimate(SAMPLES, bounds={"sigma": (2, 2)})
    assert fixed.stderr == {"mean": pytest.approx(2 / 200**0.5), "sigma": 0}
    assert "at its upper bound" in estimate(SAMPLES, bounds={"sigma": (1, 1.5)}).summary()
    assert np.isnan(estimate(SAMPLES, maxiter=1).cov).all()


def test_errors_under_vmap_and_grad():
    def error(factor):
        return estimate(factor * SAMPLES, tol=1e-9).stderr["mean"]

    errors, slopes = jax.jit(jax.vmap(jax.value_and_grad(error)))(np.array([1.0, 3.0]))
    np.testing.assert_allclose(errors, np.array([1, 3]) * SAMPLES.std() / 200**0.5)
    np.testing.assert_allclose(slopes, SAMPLES.std() / 200**0.5)


def test_fractions_that_sum_to_one_have_the_multinomial_covariance():
    counts = np.array([10.0, 30, 60])
    result = cgjax.minimize(
        lambda p: -counts @ jnp.log(p),
        np.full(3, 1 / 3),
        bounds=(1e-6, 1),
        constraints={"type": "eq", "fun": lambda p: p.sum() - 1},
        covariance=True,
        tol=1e-9,
    )
    shares = counts / 100
    np.testing.assert_allclose(result.cov, (np.diag(shares) - np.outer(shares, shares)) / 100, 1e-6)


def test_what_the_data_do_not_determine_has_an_infinite_error():
    result = cgjax.minimize(lambda x: (x[0] + x[1] - 1) ** 2, np.zeros(2), covariance=True)
    assert result.success and np.isinf(result.stderr).all()


def test_each_start_of_a_multistart_has_its_errors():
    starts = np.array([-1.5, 2.0])
    best, everything = cgjax.multistart(
        lambda x: (x**2 - 1) ** 2, starts, covariance=True, tol=1e-9
    )
    np.testing.assert_allclose([best.stderr, *everything.stderr], 8**-0.5)
    with pytest.raises(ValueError, match="holds a batch"):
        everything.summary()


def test_any_result_has_a_summary():
    assert "… and 100 more" in cgjax.minimize(lambda x: x @ x, np.ones(300), tol=1e-6).summary()
    assert "largest residual" in cgjax.root(lambda x: x - 2, 0.0).summary()


def test_misuse_is_named():
    with pytest.raises(ValueError, match=r"'sigm'.*Did you mean 'sigma'"):
        estimate(SAMPLES, bounds={"sigm": (0, None)})
    with pytest.raises(ValueError, match=r"bounds\['sigma'\] must be a pair"):
        estimate(SAMPLES, bounds={"sigma": 2.0})
    with pytest.raises(TypeError, match="no dictionary"):
        cgjax.minimize(jnp.sum, np.ones(2), bounds={"x": (0, 1)})
    with pytest.raises(ValueError, match="l1"):
        estimate(SAMPLES, l1=1.0)
    with pytest.raises(ValueError, match="covariance needs a matrix"):
        cgjax.minimize(jnp.sum, np.ones(20_000), covariance=True)
    with pytest.raises(ValueError, match="no covariance"):
        cgjax.solver(jnp.sum, covariance=True)


def test_bounds_on_keys_at_any_depth():
    start = {"layer": {"w": np.zeros(2), "b": 0.0}, "other": (0.0, np.zeros(2)), "free": 0.0}
    bounds = {"layer": {"w": (None, [1, 2])}, "other": (-1, 0.5)}
    result = cgjax.minimize(lambda p: jnp.sum((ravel_pytree(p)[0] - 3) ** 2), start, bounds=bounds)
    np.testing.assert_allclose(ravel_pytree(result.x)[0], [3, 3, 1, 2, 0.5, 0.5, 0.5])
