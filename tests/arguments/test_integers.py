"""No integer that cgjax converts wraps to 32 bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import cgjax
from cgjax.arguments.problem import prepare_minimum
from cgjax.arguments.start import read_start

pytestmark = pytest.mark.usefixtures("float32_at_first", "default_promotion")

LARGE = np.array([3 * 10**9, -(2**40)])
FORMS = pytest.mark.parametrize(
    "large", [LARGE, LARGE.tolist(), list(LARGE)], ids=["array", "Python", "scalars"]
)


def problem(fun=jnp.sum, x0=(1.0, 1.0), args=(), **keywords):
    return prepare_minimum(fun, *read_start(x0), args, keywords).problem


@FORMS
def test_starts_bounds_and_limits(large):
    rows = NonlinearConstraint(lambda x: x, large, np.inf)
    found = problem(x0=large, bounds=(large, None), constraints=rows)
    for values in (found.x0[0], found.box.lower[0], found.constraints.lower):
        np.testing.assert_allclose(values, LARGE, rtol=1e-7)


@FORMS
def test_args(large):
    found = problem(lambda x, data: x[0] * data["t"][0] + x[1] * data["t"][1], args=({"t": large},))
    np.testing.assert_allclose(found.objective.evaluate(found.x0).g[0], LARGE, rtol=1e-7)


def test_a_python_integer_that_jax_never_sees_stays_one():
    found = problem(lambda x, bits: jnp.sum(x) * (bits >> 39), args=(2**40,))
    assert found.objective.evaluate(found.x0).value == 4


def test_the_data_of_a_traced_fit():
    y = 2 * 10**9 * np.arange(3) + 10**9
    fit = jax.jit(lambda p0: cgjax.curve_fit(lambda x, a, b: a * x + b, range(3), y, p0)[0])
    np.testing.assert_allclose(fit(jnp.ones(2)), [2e9, 1e9], rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "keywords", "name"),
    [
        (lambda x, t: x @ (t >> 1), {"args": (LARGE,)}, "args"),
        (lambda x, t: x @ t, {"args": (np.array([1, 2**60]),)}, "args"),
        (lambda x, carry: (x @ x, carry), {"carry": LARGE}, "carry"),
        (lambda x: (x @ x, LARGE), {"has_aux": True}, "aux"),
    ],
)
def test_what_cannot_be_a_float_is_named(fun, keywords, name):
    with pytest.raises(ValueError, match=f"{name}.* too large for JAX's int32"):
        problem(fun, **keywords)
