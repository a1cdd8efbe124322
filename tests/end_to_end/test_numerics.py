"""Inputs of the kinds that break solvers, in both precisions, with and without memory."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import cgjax
from cgjax import Status
from tests.problems import ROSENBROCK_START, Calls, quadratic, rosenbrock

pytestmark = pytest.mark.optimised

SCALAR_CASES = {
    "barrier": lambda x: 50 * x - jnp.log(x),
    "overflow": lambda x: jnp.exp(x) - 200 * x,
    "nan": lambda x: x * jnp.nan,
    "inf": lambda x: x + jnp.inf,
    "bounded": jnp.tanh,
    "cubic": lambda x: -x * (x - 1) ** 2,
    "shallow": lambda x: 1e-4 * (x - 100) ** 2,
    "kink": lambda x: jnp.abs(x - 0.3),
    "linear": lambda x: -x,
    "concave": lambda x: -(x**2),
    "quartic": lambda x: (x - 2) ** 4,
    "quartic at zero": lambda x: x**4,
    "cosh": jnp.cosh,
    "far": lambda x: (x - 1e6) ** 2,
}


def scalar_case(x, index):
    """All scalar cases in one function, so that they compile once."""
    return jax.lax.switch(index, list(SCALAR_CASES.values()), x)


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return request.param


@pytest.fixture(params=[None, 0], ids=["memory", "plain"])
def solve(request, dtype):
    def solve(fun, x0, args=(), **keywords):
        if isinstance(fun, str):
            fun, args = scalar_case, list(SCALAR_CASES).index(fun)
        return cgjax.minimize(fun, np.asarray(x0, dtype), args, memory=request.param, **keywords)

    return solve


# Where neither the precision nor the memory is the point of a test, it runs with each only once.
TWO_OF_THE_FOUR = pytest.mark.parametrize(
    ("solve", "dtype"), [(None, np.float32), (0, np.float64)], indirect=True
)


def assert_solved(result, expected, slack=1):
    assert result.success, result
    tolerance = slack * (2e-5 if result.x.dtype == np.float32 else 1e-9)
    np.testing.assert_allclose(result.x, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("x0", [ROSENBROCK_START, [0, 0]])
def test_rosenbrock(solve, x0):
    assert_solved(solve(rosenbrock, x0), 1, slack=10)


@pytest.mark.parametrize(
    ("case", "x0", "expected"),
    [
        ("barrier", 1, 0.02),
        ("overflow", 0, np.log(200)),
        ("cubic", 0, 1 / 3),
        ("cosh", 80, 0),  # the first gradient's square overflows in float32
        ("far", 0, 1e6),
    ],
)
def test_scalar_minima(solve, case, x0, expected):
    assert_solved(solve(case, x0), expected)


@pytest.mark.parametrize(
    ("case", "x0"), [("nan", 1), ("inf", 1), ("far", np.inf), ("bounded", np.inf)]
)
def test_non_finite_start(solve, case, x0):
    result = solve(case, x0)
    assert (result.status, result.nit, result.success) == (Status.NON_FINITE, 0, False)
    assert result.x == x0


@pytest.mark.parametrize(
    ("scale", "offset"), [(1.0, -6.0), (1.0, -100.0), (1.0, 1e8), (1e-8, 0.0), (1e8, 0.0)]
)
def test_scale_and_offset_do_not_matter(solve, scale, offset):
    assert_solved(solve(quadratic, np.zeros(3), (scale, offset)), 1)


def test_start_at_the_solution(solve):
    result = solve(quadratic, np.ones(3), (1.0, 0.0))
    assert result.success and result.nit == 0
    assert result.nfev <= 2 + 2 * 3  # the start, the survey, and a search in three unknowns


@pytest.mark.parametrize("case", ["barrier", "overflow"])
def test_restart_from_a_result_succeeds(solve, case):
    first = solve(case, 1)
    assert_solved(solve(case, first.x), first.x)


def test_shallow_bowl_takes_few_steps(solve):
    result = solve("shallow", 0)
    assert_solved(result, 100)
    assert result.nit <= 4


def test_kink(solve):
    result = solve("kink", 2)
    assert result.x == pytest.approx(0.3, abs=1e-4)
    assert result.fun == SCALAR_CASES["kink"](result.x)


@pytest.mark.parametrize(("case", "x0"), [("linear", 0), ("linear", 1), ("concave", 1)])
def test_unbounded(solve, case, x0):
    result = solve(case, x0)
    assert result.status == Status.UNBOUNDED
    assert "unbounded" in result.message
    assert np.isfinite(result.fun) and result.fun < -1e6
    assert result.njev < 5000


@pytest.mark.parametrize(("case", "expected"), [("quartic", 2), ("quartic at zero", 0)])
def test_degenerate_minimum(solve, case, expected):
    result = solve(case, 0.3)
    assert result.success
    assert result.x == pytest.approx(expected, abs=1e-3)


def huber(x):
    return jnp.sum(optax.losses.huber_loss(x))


@TWO_OF_THE_FOUR
def test_huber(solve):
    assert_solved(solve(huber, [100, -50]), 0)


def flipped_gradient(x):
    return -jax.grad(quadratic)(x)


@TWO_OF_THE_FOUR
def test_wrong_gradient_fails_soon(solve):
    result = solve(quadratic, np.zeros(3), jac=flipped_gradient)
    assert result.status == Status.LINE_SEARCH_FAILED
    assert result.nfev <= 200
    assert "Check the gradient" in result.message
    assert result.fun <= 6


def test_quartic_to_a_tolerance():
    result = cgjax.minimize(SCALAR_CASES["quartic"], 0.3, tol=1e-10)
    assert result.success
    assert abs(result.x - 2) < 3e-4


def tilted_rosenbrock(x, tilt):
    return rosenbrock(x) + tilt * jnp.sum(x)


@pytest.mark.parametrize("memory", [None, 0])
@pytest.mark.parametrize("tilt", [0.0, 1e-3])  # with a tilt, no float32 point has a zero gradient
def test_unreachable_tolerance_ends_promptly(memory, tilt):
    x0 = ROSENBROCK_START.astype(np.float32)
    result = cgjax.minimize(tilted_rosenbrock, x0, tilt, tol=1e-30, maxiter=10**12, memory=memory)
    assert result.status == (Status.PRECISION_LOSS if result.jac.any() else Status.CONVERGED)
    assert result.nfev < 5000
    np.testing.assert_allclose(result.x, 1, atol=1e-4 + 5 * tilt)


@TWO_OF_THE_FOUR
def test_max_step(solve):
    fun = Calls(lambda x: (x - 5) ** 2)
    result = solve(fun, 0, max_step=0.5)
    assert_solved(result, 5)
    assert result.nit >= 10
    assert np.diff(np.maximum.accumulate(fun.take())).max() <= 0.5 * (1 + 1e-5)


def test_far_start_is_no_excuse_to_stop_early():
    """The gradient falls by forty orders of magnitude long before x is near."""
    result = cgjax.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), [100.0, -3.0])
    assert_solved(result, np.log(2))


def test_kink_that_is_no_minimum_is_no_success():
    def fused(x):
        return 10 * jnp.abs(x[0] - x[1]) + 0.01 * jnp.sum((x - 5) ** 2)

    result = cgjax.minimize(fused, [1.0, -2.0])
    assert result.status == Status.LINE_SEARCH_FAILED
    assert result.x[0] == pytest.approx(result.x[1])


def test_badly_scaled_unknowns_in_float32():
    curvature = jnp.logspace(0, 10, 8, dtype=jnp.float32)
    result = cgjax.minimize(lambda x: jnp.sum(curvature * (x - 0.7) ** 2), np.zeros(8, np.float32))
    assert_solved(result, 0.7, slack=10)


def test_values_lost_to_cancellation():
    """Near the solution f is noise of size 1e-8, and only slopes can guide the search."""

    def cancelling(x):
        large = 1e8 * jnp.cos(x[0])
        return jnp.sin(jnp.arcsin((rosenbrock(x) + large) / 1e9)) * 1e9 - large

    result = cgjax.minimize(cancelling, ROSENBROCK_START, jac=jax.grad(rosenbrock), tol=1e-9)
    assert result.success


def least_squares(x, matrix, data):
    return jnp.sum((matrix @ x - data) ** 2)


@pytest.mark.parametrize("x0", [0, 1])
def test_zero_solution_amid_noise(solve, dtype, x0):
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(30, 6)), rng.normal(size=30)
    data -= matrix @ np.linalg.lstsq(matrix, data)[0]
    result = solve(least_squares, np.full(6, x0), (matrix.astype(dtype), data.astype(dtype)))
    assert_solved(result, 0)
    assert result.nfev < 400


def test_tiny_solution_from_zero(solve, dtype):
    matrix = np.random.default_rng(0).normal(size=(30, 6)).astype(dtype)
    result = solve(least_squares, np.zeros(6), (matrix, matrix @ np.full(6, 1e-12, dtype)))
    assert result.success
    np.testing.assert_allclose(result.x, 1e-12, rtol=1e-4)


def test_first_step_does_not_fling_small_unknowns():
    """The likelihood is unbounded for a negative shape, which is 1% of the scale away."""
    data = np.random.default_rng(0).gamma(3, 2e4, 500)
    shape, _, scale = scipy.stats.gamma.fit(data, floc=0)

    def loss(p):
        return -jnp.sum(jax.scipy.stats.gamma.logpdf(data, p[0], scale=p[1]))

    assert_solved(cgjax.minimize(loss, [shape + 0.2, scale]), [shape, scale], slack=100)


@pytest.mark.parametrize("x0", [0.5, 1.5, 2.0])
def test_valley_that_rounding_hides_in_float32(x0):
    """The gradient is at the level of rounding while f is still ten times its least."""
    points = 2 * np.linspace(0, 1, 30) ** 2
    matrix, data = np.vander(points, 6), 50 * np.cos(2 * points)
    least = np.linalg.lstsq(matrix, data)[1][0]
    args = matrix.astype(np.float32), data.astype(np.float32)
    result = cgjax.minimize(least_squares, np.full(6, x0, np.float32), args)
    assert float(result.fun) == pytest.approx(least, rel=0.01)


def test_tiny_prefactor_is_not_taken_for_zero():
    """From far off, the prefactor falls to 1e-18 while the fit is still hopeless."""
    t = np.arange(50.0, 130, 5)
    data = 0.0056 * np.exp(6181 / (t + 345))

    def loss(b):
        return jnp.sum((b[0] * jnp.exp(b[1] / (t + b[2])) - data) ** 2)

    assert cgjax.minimize(loss, [2, 4e5, 2.5e4], maxiter=5000).status == Status.MAX_ITERATIONS
    result = cgjax.minimize(loss, [2, 4e5, 2.5e4], maxiter=50_000)
    assert result.success
    np.testing.assert_allclose(result.x, [0.0056, 6181, 345], rtol=1e-8)
