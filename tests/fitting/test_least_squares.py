"""`least_squares`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from cgjax import Status

RNG = np.random.default_rng(0)
T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.02 * RNG.normal(size=20) + 2.0 * (np.arange(20) == 7)
START = np.array([1.0, 1.0, 0.0])
EXACT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
MATRIX_FREE = {"preconditioner": lambda x, g, *args: g}
BOTH_MODELS = pytest.mark.parametrize("model", [{}, MATRIX_FREE], ids=["dense", "matrix-free"])


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_losses_are_scipys(loss):
    result = cgjax.least_squares(decay, START, loss=loss, f_scale=0.3)
    peer = scipy.optimize.least_squares(decay, START, loss=loss, f_scale=0.3, **EXACT)
    assert result.success and result.method == "Levenberg-Marquardt" and result.njev < 40
    assert result.cost == pytest.approx(peer.cost, rel=1e-12)
    np.testing.assert_allclose(result.x, peer.x, rtol=1e-6)
    np.testing.assert_allclose(result.fun, decay(result.x), atol=1e-14)


@BOTH_MODELS
def test_bounds_are_met_exactly_and_never_left_and_every_call_counts(model):
    points, bounds = [], (np.array([0, 1.2, 0.0]), np.array([1.8, 9, 9]))

    def fun(p):
        jax.debug.callback(lambda p: points.append(tuple(np.array(p))), p)
        return decay(p)

    result = cgjax.least_squares(fun, START, bounds=bounds, **model)
    peer = scipy.optimize.least_squares(decay, [1, 2, 1], bounds=bounds, **EXACT)
    assert result.success and result.x[0] == 1.8 and result.x[1] == 1.2
    np.testing.assert_allclose(result.x, peer.x, rtol=1e-7)
    assert (bounds[0] <= points).all() and (points <= bounds[1]).all()
    assert len(points) == result.nfev + result.njev


@BOTH_MODELS
def test_pytrees_and_complex_numbers(model):
    matrix = RNG.normal(size=(6, 2)) + 1j * RNG.normal(size=(6, 2))
    b = RNG.normal(size=6) + 1j * RNG.normal(size=6)

    def fun(p):
        return {"z": matrix @ p["z"] - b, "r": [jnp.exp(p["r"]) - 2]}, p["r"]

    start = {"z": np.zeros(2, complex), "r": 0.0}
    result = cgjax.least_squares(fun, start, has_aux=True, history=True, **model)
    assert result.success and result.jac is None and result.fun["z"].shape == (6,)
    np.testing.assert_allclose(result.x["z"], np.linalg.lstsq(matrix, b)[0], rtol=1e-9)
    assert result.aux == pytest.approx(np.log(2)) and result.history.fun[-1] == result.cost


def test_rank_deficient_underdetermined_and_badly_scaled_systems():
    def solve(matrix, b):
        return cgjax.least_squares(lambda x: matrix @ x - b, np.zeros(4))

    full, b = RNG.normal(size=(6, 4)), RNG.normal(size=6)
    deficient = np.c_[full[:, :2], full[:, :1] * 3, np.zeros(6)]
    two_rows, units = full * (np.arange(6) < 2)[:, None], np.array([1e-40, 1, 1e20, 1e60])
    for matrix, scaled in ((deficient, 1), (two_rows, 1), (full, units)):
        result = solve(matrix * scaled, b)
        assert result.success and result.njev <= 8 and np.abs(result.x * scaled).max() < 10
        np.testing.assert_allclose(
            result.fun, matrix @ np.linalg.lstsq(matrix, b)[0] - b, atol=1e-10
        )


def test_fewer_residuals_than_unknowns_in_float32():
    result = cgjax.least_squares(lambda x: x @ x - 1, np.float32([3, 3, 3]))
    assert result.success and result.cost.dtype == np.float32
    np.testing.assert_allclose(result.x, 3**-0.5, rtol=1e-2)
    assert abs(result.fun) < 1e-6


def test_failures_and_limits_have_a_status_in_each_lane():
    def solve(x0, maxiter, maxfev):
        return cgjax.least_squares(decay, x0, maxiter=maxiter, maxfev=maxfev, tol=1e-9)

    starts = np.array([START, START, START, START * np.nan])
    results = jax.vmap(solve)(starts, np.array([99, 2, 99, 99]), np.array([999, 999, 5, 999]))
    names = "CONVERGED MAX_ITERATIONS MAX_EVALUATIONS NON_FINITE"
    assert [Status(code).name for code in results.status.tolist()] == names.split()
    assert np.abs(jax.jacfwd(decay)(results.x[0]).T @ results.fun[0]).max() <= 1e-9
    assert results.nit[1] == 2 and results.nfev[2] <= 5


def test_the_derivative_uses_the_true_hessian():
    def solution(y):
        return cgjax.least_squares(decay, START, y).x

    x, direction = solution(Y), RNG.normal(size=20)
    tangent = jax.jit(lambda y: jax.jvp(solution, (y,), (direction,))[1])(Y)
    hessian = jax.hessian(lambda p: jnp.sum(decay(p) ** 2) / 2)(x)
    jacobian = jax.jacfwd(decay)(x)
    np.testing.assert_allclose(tangent, np.linalg.solve(hessian, jacobian.T @ direction), rtol=1e-8)
    assert not np.allclose(tangent, np.linalg.lstsq(jacobian, direction)[0], rtol=1e-2)


def test_a_large_fit_forms_no_matrix():
    def solve(y):
        return cgjax.least_squares(lambda x: [jnp.sinh(x) - y, jnp.diff(x)], jnp.zeros_like(y))

    y = np.sin(np.arange(20_000) / 100)
    compiled = jax.jit(solve).lower(y).compile()
    result = compiled(y)
    assert result.success and result.method == "Gauss-Newton-CG" and result.nhev > result.njev
    np.testing.assert_allclose(result.x[50:-50], np.arcsinh(y)[50:-50], atol=1e-3)
    assert compiled.memory_analysis().temp_size_in_bytes < 40 * y.nbytes


def test_functions_with_only_one_mode_of_differentiation():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))

    def looped(x):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]

    for fun, jac in ((cube, None), (looped, "forward")):
        result = cgjax.least_squares(lambda x, f=fun: f(x) - 8, [1.0, 3.0], jac=jac)
        np.testing.assert_allclose(result.x, 2)


def test_a_discarded_branch_may_be_nan():
    """Reverse mode multiplies that NaN by zero, and gets NaN."""

    def onset(p):
        return jnp.where(p[1] < T, p[0] * jnp.sqrt(T - p[1]) ** 3, 0)

    result = cgjax.least_squares(lambda p: onset(p) - onset(jnp.array([2, 1.2])), [1.0, 0.5])
    assert result.success
    np.testing.assert_allclose(result.x, [2, 1.2])


def test_a_valley_that_still_falls_is_no_success():
    """Beale's residuals from here lead to infinity, along a valley narrower than rounding."""
    y = np.array([1.5, 2.25, 2.625])
    start = [-2.1588685741e6, 1.0000004591]
    result = cgjax.least_squares(lambda x: y - x[0] * (1 - x[1] ** np.arange(1.0, 4)), start)
    limit = (y @ y - (y @ np.arange(1, 4)) ** 2 / 14) / 2
    assert not result.success or result.cost < limit * (1 + 1e-6)


def test_a_callback_is_shown_the_residuals_and_their_cost():
    shown = []

    def watch(intermediate_result):
        shown.append(intermediate_result)
        return len(shown) == 2

    result = cgjax.least_squares(decay, START, callback=cgjax.on_host(watch))
    assert result.status == Status.STOPPED and result.cost == shown[1].cost < shown[0].cost
    np.testing.assert_allclose(shown[0].fun, decay(shown[0].x), atol=1e-14)


@pytest.mark.parametrize(
    ("bounds", "lowest"),
    [
        (([0, 1], [4, 5]), [0, 1]),
        (((0, 1), (4, 5)), [0, 1]),
        (np.array([[0, 1], [4, 5]]), [0, 1]),
        (([0, None], [4, 5]), [0, -9]),
        ([(0, None), (4, 5)], [0, 4]),
        ([(1, 5), (1, 5)], [1, 1]),
    ],
)
def test_two_pairs_are_lower_and_upper_wherever_scipy_takes_them(bounds, lowest):
    np.testing.assert_allclose(
        cgjax.least_squares(lambda x: x + 9, [2, 4], bounds=bounds).x, lowest
    )


@pytest.mark.parametrize("bounds", [[(0, 1), (4, 5)], [[0, 9], [0, 9]]])
def test_two_pairs_that_could_mean_another_box_are_refused(bounds):
    with pytest.raises(ValueError, match=r"Write \(\[a, b\], \[c, d\]\)"):
        cgjax.least_squares(lambda x: x + 9, [2, 4], bounds=bounds)


@pytest.mark.parametrize(
    ("solve", "fun"), [(cgjax.least_squares, jnp.sin), (cgjax.minimize, jnp.sum)]
)
def test_a_jacobian_that_cannot_fit_is_refused_at_once(solve, fun):
    with pytest.raises(ValueError, match="limit is 300,000,000"):
        solve(fun, np.ones(100_000), jac="forward")


@pytest.mark.parametrize(
    ("fun", "keywords", "message"),
    [
        (decay, {"loss": "l2"}, "loss must be one of"),
        (decay, {"f_scale": 0}, "f_scale must lie"),
        (decay, {"jac": "2-point"}, "jac must be None"),
        (decay, {"jac": "forward", **MATRIX_FREE}, "cannot honour a preconditioner"),
        (decay, {"has_aux": True}, "residuals, aux"),
        (lambda p: None, {}, "must return residuals"),
        (lambda p: p > 0, {}, "must return residuals"),
    ],
)
def test_misuse(fun, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cgjax.least_squares(fun, START, **keywords)
