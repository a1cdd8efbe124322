"""`root`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from cgjax import Status
from tests.problems import Calls

FIELDS = {
    "no root": lambda x: x**2 + 1,
    "jump": lambda x: jnp.where(x > 0.7, 1, -1).astype(x.dtype) + x / 100,
    "monotone": lambda x: jnp.array([x[0] + 2 * x[1] - 3, -2 * x[0] + x[1] + 1]),
    "rotation": lambda x: jnp.array([x[1] - 1, 1 - x[0]]),
    "falling": lambda x: 2 - x - x**3,
    "saturating": lambda x: jnp.arctan(x - 1),
    "logarithm": jnp.log,
    "valley": lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]),
}


def field(x, index, scale):
    return scale * jax.lax.switch(index, list(FIELDS.values()), x)


def solve(name, x0, dtype=np.float64, scale=1.0, **keywords):
    return cgjax.root(field, np.asarray(x0, dtype), (list(FIELDS).index(name), scale), **keywords)


@pytest.mark.parametrize("scale", [1.0, -1e-8, 1e8])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("name", "x0"),
    [
        ("monotone", [0, 0]),
        ("rotation", [0, 0]),
        ("falling", [0, 0]),
        ("saturating", [10, -30]),
        ("logarithm", [20, 0.01]),
        ("valley", [-1.2, 1]),
    ],
)
def test_default_needs_nothing_of_the_field(name, x0, dtype, scale):
    result = solve(name, x0, dtype, scale)
    assert result.success, result
    np.testing.assert_allclose(result.x, 1, rtol=100 * max(np.finfo(dtype).eps, 1e-12))
    assert solve(name, result.x, dtype, scale).success


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["no root", "jump"])
def test_no_root_is_no_success(name, dtype):
    result = solve(name, [0.5, 0.5], dtype)
    assert not result.success and result.nfev < 2000
    np.testing.assert_allclose(result.fun, FIELDS[name](result.x), rtol=1e-6)


def test_lanes_fail_alone():
    starts = np.array([[0, 0], [np.nan, 0], [1, 1]])
    results = jax.vmap(lambda x0: cgjax.root(FIELDS["monotone"], x0, tol=1e-9))(starts)
    assert list(results.status) == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert list(results.nit[1:]) == [0, 0]


@pytest.mark.parametrize("method", [None, "dai-kou-gradient", "zhang-zhou-li-projection"])
def test_counts_residual_and_limits(method):
    def on_host(x):  # cannot be differentiated
        return jax.pure_callback(lambda x: np.exp(x) - 2, x, x), x

    fun, x0 = Calls(on_host), np.array([0.0, 2.0])
    keywords = {"method": method, "tol": 1e-9, "has_aux": True, "history": True}
    result = cgjax.root(fun, x0, maxfev=9999, **keywords)
    assert result.success and result.jac is None
    assert (result.nfev, result.njev) == (len(fun.take()), 0)
    np.testing.assert_array_equal(result.fun, np.exp(np.asarray(result.x)) - 2)
    np.testing.assert_array_equal(result.aux, result.x)
    assert result.history.fun[-1] == np.abs(result.fun).max()
    cut = cgjax.root(fun, x0, maxfev=4, **keywords)
    assert cut.status == Status.MAX_EVALUATIONS and len(fun.take()) <= 4


def test_bratu_agrees_with_scipy():
    def residual(u):
        padded = jnp.pad(u["u"], 1)
        return {"u": padded[2:] - 2 * padded[1:-1] + padded[:-2] + jnp.exp(u["u"]) / 101**2}

    expected = scipy.optimize.root(lambda u: residual({"u": u})["u"], np.zeros(100)).x
    result = cgjax.root(residual, {"u": np.zeros(100)})
    assert result.success
    np.testing.assert_allclose(result.x["u"], expected, atol=1e-8)


def test_complex_field():
    result = cgjax.root(lambda z: z**2 - 2j, 2 + 0.5j)
    assert result.success and result.x == pytest.approx(1 + 1j)
