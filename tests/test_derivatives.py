"""Derivatives of solutions, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax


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
    def derivatives(p):
        return jax.jacfwd(solve)(p), jax.jacrev(solve)(p), jax.hessian(solve)(p)

    forward, reverse, second = jax.jit(derivatives)(2.0)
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

    for jacobian in jax.jit(lambda b: (jax.jacfwd(solve)(b), jax.jacrev(solve)(b)))(b):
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
