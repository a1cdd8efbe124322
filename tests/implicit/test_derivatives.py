"""Derivatives of solutions, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax


def both_modes(function):
    """One program for the forward and reverse Jacobians, which share the solve."""

    def jacobians(p, *args):
        linear = jax.linearize(lambda p: function(p, *args), p)[1]
        return jax.jacfwd(linear)(p), jax.jacrev(linear)(p)

    return jax.jit(jacobians)


def quartic(x, p):
    return x**4 / 4 + x**2 / 2 - p * x, x**2


def by_argument(p):
    result = cgjax.minimize(quartic, 0.0, p, has_aux=True)
    return jnp.stack([result.x, result.fun, result.aux])


def by_closure(p):
    result = cgjax.minimize(lambda x: quartic(x, p), 0.0, has_aux=True, memory=0)
    return jnp.stack([result.x, result.fun, result.aux])


@pytest.mark.parametrize("solve", [by_argument, by_closure])
def test_first_and_second_derivatives(solve):
    (forward, reverse), (_, second) = jax.jvp(both_modes(solve), (2.0,), (1.0,))
    np.testing.assert_allclose(forward, [0.25, -1, 0.5])
    np.testing.assert_allclose(reverse, [0.25, -1, 0.5])
    np.testing.assert_allclose(second, [-0.09375, -0.25, -0.0625])


def test_failed_lanes_give_nan_but_spare_the_others():
    def solve(p, maxiter):
        result = cgjax.minimize(lambda x: quartic(x, p)[0], 7.0, maxiter=maxiter)
        return result.x + result.fun, result.success

    limits = jnp.array([100, 1])
    slopes, _ = jax.vmap(jax.grad(solve, has_aux=True), (None, 0))(2.0, limits)
    np.testing.assert_allclose(slopes, [-0.75, np.nan])

    def masked_total(p):
        values, solved = jax.vmap(solve, (None, 0))(p, limits)
        return jnp.where(solved, values, 0).sum()

    assert jax.grad(masked_total)(2.0) == pytest.approx(-0.75)


def test_singular_hessian_gives_nan_for_x_but_the_right_value_derivative():
    def solve(p):
        result = cgjax.minimize(lambda x: (x[0] - 1) ** 2 + p * x[1] + 3 * p, [0, 0], tol=1e-9)
        return result.x[1], result.fun

    dx, df = jax.jacfwd(solve)(0.0)
    assert np.isnan(dx) and df == pytest.approx(3)


def test_nonsymmetric_root():
    rng = np.random.default_rng(0)
    matrix, b = rng.normal(size=(8, 8)), rng.normal(size=8)

    def solve(b):
        return cgjax.root(lambda x: matrix @ x - b, np.zeros(8)).x

    for jacobian in both_modes(solve)(b):
        np.testing.assert_allclose(jacobian, np.linalg.inv(matrix), atol=1e-8)


def test_complex_minimum():
    matrix = np.array([[2, 1j], [0.5, 1 - 1j]])

    def loss(solve, b):
        return jnp.sum(jnp.abs(solve(b) - 1j) ** 2)

    def iterative(b):
        return cgjax.minimize(
            lambda z: jnp.vdot(matrix @ z - b, matrix @ z - b).real, np.ones(2, complex)
        ).x

    b = jnp.array([1 + 2j, -1j])
    expected = jax.grad(loss, 1)(lambda b: jnp.linalg.solve(matrix, b), b)
    np.testing.assert_allclose(jax.grad(loss, 1)(iterative, b), expected, atol=1e-7)


@pytest.mark.parametrize(
    "solve",
    [
        lambda p: cgjax.root(lambda x: p - x - x**3, jnp.zeros_like(p)),
        lambda p: cgjax.minimize(lambda x: jnp.sum(quartic(x, p)[0]), jnp.zeros_like(p)),
    ],
)
def test_large_problems_in_linear_memory(solve):
    p = jnp.full(100_000, 2.0)
    compiled = jax.jit(jax.value_and_grad(lambda p: solve(p).x.sum())).lower(p).compile()
    total, slopes = compiled(p)
    assert total == pytest.approx(p.size)
    np.testing.assert_allclose(slopes, 0.25, rtol=1e-6)
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * p.nbytes


def test_undifferentiated_solve_holds_one_loop():
    assert jax.jit(by_argument).lower(2.0).as_text().count("stablehlo.while") == 1


@both_modes
def bounded_slopes(p, x0, stiffness):
    """Of x and f in (low, c), for a minimum at x = (max(c, low), x₀/2)."""
    low, c = p

    def fun(x):
        return stiffness * ((x[0] - c) ** 2 + (x[1] - x[0] / 2) ** 2)

    result = cgjax.minimize(fun, x0, bounds=(jnp.array([low, -jnp.inf]), None), tol=1e-3)
    return jnp.append(result.x, result.fun)


HELD, FREE, KINK = [[1, 0], [0.5, 0]], [[0, 1], [0, 0.5]], np.full((2, 2), np.nan)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("low", "c", "start", "stiffness", "expected"),
    [
        pytest.param(0.4995, -1, 0.5, 1, HELD, id="within tol of a bound that presses"),
        pytest.param(0, -1, 0.5, 1e-6, HELD, id="far from one, with a gradient below tol"),
        pytest.param(0.5, 0.5002, 0.5, 1, FREE, id="on a bound that pulls"),
        pytest.param(0.4999, 0.49995, 0.5, 5, FREE, id="pushed towards one that it stops short of"),
        pytest.param(0.5, 0.5, 0.5, 1, KINK, id="on a weakly active bound"),
        pytest.param(0.5, 0.5, 0.5002, 1, KINK, id="near one"),
    ],
)
def test_near_a_bound(low, c, start, stiffness, expected, dtype):
    p, x0 = np.array([low, c], dtype), np.array([start, start / 2], dtype)
    force = 2 * stiffness * max(low - c, 0)
    for jacobian in bounded_slopes(p, x0, dtype(stiffness)):
        np.testing.assert_allclose(jacobian[:2], expected, atol=1e-4)
        np.testing.assert_allclose(jacobian[2], [force, -force], atol=2e-3)


def test_an_infinite_slope_against_a_bound_spares_the_rest():
    def solve(c):
        return cgjax.minimize(
            lambda x: jnp.sqrt(x[0]) + (x[1] - c) ** 2, jnp.array([1, c]), bounds=(0, 8), tol=1e-6
        ).x

    np.testing.assert_allclose(both_modes(solve)(3.0), [[0, 1]] * 2)


@both_modes
def linear_slopes(c, matrix, target):
    """Of the x that solves matrix·(x − c·target) = 0, as a root and as a minimum."""

    def residual(x):
        return matrix @ (x - c * target)

    by_root = cgjax.root(residual, c * target)
    by_minimum = cgjax.minimize(lambda x: (x - c * target) @ residual(x), c * target)
    return jnp.stack([by_root.x, by_minimum.x])


COUPLED = np.array([[2, 1, 0.5], [1, 3, -1], [0.5, -1, 2]])
ROTATION = np.linalg.qr(COUPLED)[0]


def in_units(*units):
    return COUPLED / np.outer(units, units)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("matrix", "target"),
    [
        (np.diag([1e6, 1, 1]), [1, 1, 1]),
        (np.diag([1e14, 1, 1e-14]), [1, 2, 3]),
        (np.diag([1, 2, 3]), [1e9, 1, 1e-2]),
        (in_units(1e-5, 1, 1e5), [1e-5, 2, 3e5]),
        (np.diag([1e10, 0, 0]) + COUPLED, [1, 2, 3]),
        (1e-20 * COUPLED, [1, 2, 3]),
    ],
)
def test_a_stiff_unknown_hides_no_soft_one(matrix, target, dtype):
    for jacobian in linear_slopes(dtype(1), matrix.astype(dtype), np.array(target, dtype)):
        np.testing.assert_allclose(jacobian, [target, target], rtol=np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ill_conditioning_gives_nan_before_it_gives_a_wrong_answer(dtype):
    target, found = np.array([1, 2, 3], dtype), []
    for stiffness in np.logspace(0, 18, 19):
        matrix = (ROTATION * [stiffness, 1, 2]) @ ROTATION.T
        slopes = np.array(linear_slopes(dtype(1), matrix.astype(dtype), target))
        assert (np.isnan(slopes) | (np.abs(slopes - target) < 0.03)).all(), stiffness
        found.append(np.isfinite(slopes).all())
    assert all(found[: 4 if dtype == np.float32 else 10]) and not found[-1]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (np.zeros((3, 3)), [np.nan] * 3),
        (np.ones((3, 3)), [np.nan] * 3),
        ((ROTATION * [0, 1, 2]) @ ROTATION.T, [np.nan] * 3),
        (np.diag([0, 1, 2]), [np.nan, 2, 3]),
    ],
)
def test_singular_systems_give_nan_though_they_can_be_solved(matrix, expected, dtype):
    for jacobian in linear_slopes(dtype(1), matrix.astype(dtype), np.array([1, 2, 3], dtype)):
        np.testing.assert_allclose(jacobian, [expected, expected], rtol=1e-4)


def test_a_solution_that_is_singular_only_in_the_limit():
    @both_modes
    def slopes(c, x0):  # x = c/3, but the theorem would give 1/9 at any x near 0
        result = cgjax.minimize(lambda x: (x - c) ** 4 + 8 * x**4 + 5 * c, x0, tol=1e-9)
        return jnp.stack([result.x, result.fun])

    for x0 in (0.0, 1.0):
        np.testing.assert_allclose(slopes(0.0, x0), [[np.nan, 5]] * 2)
    np.testing.assert_allclose(slopes(3.0, 0.0), [[1 / 3, 37]] * 2)
