"""The matrix-free linear algebra on its own, against NumPy's dense routines."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cgjax.core.space import Space
from cgjax.linalg import cg, equilibration, gcr, minres, refinement

SIZE = 24
RNG = np.random.default_rng(0)
GENERAL, B = RNG.normal(size=(SIZE, SIZE)), RNG.normal(size=SIZE)
BASIS = np.linalg.qr(GENERAL)[0]


def with_spectrum(eigenvalues):
    return (BASIS * np.resize(eigenvalues, SIZE)) @ BASIS.T


def operator(matrix):
    return lambda v: (matrix @ v[0],)


@functools.partial(jax.jit, static_argnums=0)
def krylov(method, matrix, b, inverse, max_products):
    return method.solve(
        Space.of((b,)), operator(matrix), (b,), operator(inverse), 1e-12, max_products
    )[0]


def error(method, matrix, max_products, inverse=None, b=B):
    inverse = np.eye(SIZE, dtype=b.dtype) if inverse is None else inverse
    exact = np.linalg.solve(matrix, b)
    return np.linalg.norm(
        krylov(method, matrix, b, inverse, max_products) - exact
    ) / np.linalg.norm(exact)


@pytest.mark.parametrize("method", [cg, gcr])
def test_one_product_for_each_distinct_eigenvalue(method):
    matrix = with_spectrum([1, 3, 10, 40])
    assert error(method, matrix, 4) < 1e-10 < 1e-2 < error(method, matrix, 3)


@pytest.mark.parametrize("method", [cg, gcr])
def test_an_exact_preconditioner_leaves_one_product(method):
    matrix = with_spectrum(np.logspace(0, 4, SIZE))
    assert error(method, matrix, 1, np.linalg.inv(matrix)) < 1e-10


@pytest.mark.parametrize("method", [cg, gcr])
def test_complex_systems(method):
    matrix = with_spectrum([4, 5, 6]) + 0.1j * (GENERAL - GENERAL.T)
    assert error(method, matrix, 200, b=B + 1j * B[::-1]) < 1e-10


@pytest.mark.parametrize("matrix", [GENERAL, GENERAL - GENERAL.T, with_spectrum([-2, -1, 1, 3])])
def test_gcr_needs_neither_symmetry_nor_a_sign(matrix):
    assert error(gcr, matrix, SIZE) < 1e-8


def test_gcr_has_the_least_residual_in_its_krylov_space():
    matrix = GENERAL + 6 * np.eye(SIZE)
    images = np.stack([np.linalg.matrix_power(matrix, k) @ B for k in range(1, 5)], axis=1)
    least = np.linalg.lstsq(images, B)[1][0] ** 0.5
    x = krylov(gcr, matrix, B, np.eye(SIZE), 4)
    assert np.linalg.norm(B - matrix @ x) == pytest.approx(least)


@pytest.mark.parametrize("method", [cg, gcr])
def test_zeros_end_the_solve(method):
    assert not krylov(method, GENERAL, 0 * B, np.eye(SIZE), 10**9).any()
    assert not krylov(method, 0 * GENERAL, B, np.eye(SIZE), 10**9).any()


def test_equilibration_takes_out_the_units():
    matrix = np.logspace(-9, 9, SIZE)[:, None] * GENERAL * RNG.permutation(np.logspace(-6, 6, SIZE))
    space = Space.of((B,))
    (rows,), (columns,) = jax.jit(
        lambda a: equilibration.equilibrate(space, operator(a), operator(a.T), (jnp.asarray(B),))
    )(matrix)
    assert np.linalg.cond(np.outer(rows, columns) * matrix) < 1e3 * np.linalg.cond(GENERAL)


def test_a_solution_that_decays_to_nothing_is_accepted():
    def multiply(v):
        padded = jnp.pad(v[0], 1)
        return (4 * v[0] - padded[2:] - padded[:-2],)

    b, ones = jnp.zeros(1001).at[500].set(1), (jnp.full(1001, 0.5),)
    space, scaling = Space.of((b,)), equilibration.Scaling(ones, ones)
    matrix = refinement.Matrix(multiply, None, symmetric=True)
    solve = jax.jit(functools.partial(refinement.solve, space, matrix, scaling))
    (x,), backward = solve(refinement.Request.exact(space, (b,), 1e-12))
    assert backward <= 1e-12
    np.testing.assert_allclose(x[500:520], (2 - 3**0.5) ** np.arange(20) / 12**0.5)


def test_minres_solves_indefinite_and_consistent_singular_systems():
    @jax.jit
    def solve(matrix, b):
        return minres.solve(Space.of((b,)), operator(matrix), (b,), None, 1e-12, 200)[0]

    for eigenvalues in (np.linspace(-3, 5, SIZE) + 0.1, [1.0, -1.0], [2.0, 0.0, -0.5]):
        matrix = with_spectrum(eigenvalues)
        expected = np.linalg.pinv(matrix, 1e-10) @ matrix @ B
        np.testing.assert_allclose(solve(matrix, matrix @ B), expected, atol=1e-9)
    assert not solve(matrix, 0 * B).any()


@jax.jit
def refined(matrix, request):
    (b,), ones = request.b, (jnp.ones(SIZE),)
    system = refinement.Matrix(operator(matrix), None, symmetric=True)
    return refinement.solve(Space.of((b,)), system, equilibration.Scaling(ones, ones), request)


def test_one_compiled_solver_serves_exact_damped_and_shifted_requests():
    space, matrix = Space.of((B,)), with_spectrum([1.0, 2, 5])
    exact = refinement.Request.exact(space, (B,), 1e-14)
    np.testing.assert_allclose(refined(matrix, exact)[0][0], np.linalg.solve(matrix, B))
    shifted = refined(matrix, exact._replace(shifts=(space.scalar(3),)))[0][0]
    np.testing.assert_allclose(shifted, np.linalg.solve(matrix + 3 * np.eye(SIZE), B))
    singular = with_spectrum([0.0, 2, 5])
    damped = refined(singular, refinement.Request.damped(space, (singular @ B,), 1e-9))[0][0]
    np.testing.assert_allclose(damped, np.linalg.pinv(singular, 1e-10) @ singular @ B, atol=1e-8)


def test_a_right_side_with_a_nan_is_never_solved():
    b = np.where(np.arange(SIZE) == 3, np.nan, 0)
    assert refined(np.eye(SIZE), refinement.Request.exact(Space.of((b,)), (b,), 1e-14))[1] == np.inf
