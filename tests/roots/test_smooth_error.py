"""Boundary value problems on meshes so fine that float32 hides an error in every equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import cgjax
from cgjax import Status

SIZE = 3000
MESH = np.arange(1, SIZE + 1) / (SIZE + 1)
# Each case has the value at both ends, and λ and f in −u″ = λ·exp(u) + f.
CASES = {
    "Bratu": (0, 1, 0 * MESH),
    "tiny": (0, 1e-9, 0 * MESH),
    "offset": (1, 0, 1 + 0 * MESH),
    "odd": (0, 0, 10 * np.sin(2 * np.pi * MESH)),
}


def residual(u, end, rate, source, xp=jnp):
    padded = xp.pad(u, 1, constant_values=end)
    return xp.diff(padded, 2) + (rate * xp.exp(u) + source) / (SIZE + 1) ** 2


def by_newton(end, rate, source):
    u, ones = np.zeros(SIZE), np.ones(SIZE)
    for _ in range(8):
        bands = [ones, rate * np.exp(u) / (SIZE + 1) ** 2 - 2, ones]
        u -= scipy.linalg.solve_banded((1, 1), bands, residual(u, end, rate, source, np))
    return u


@jax.jit
def _solve(x0, *data):
    return cgjax.root(residual, x0, data, maxfev=30_000)


def solve(name, x0):
    return _solve(*map(np.float32, (x0, *CASES[name])))


def assert_right_or_failed(result, root):
    error = np.abs(np.asarray(result.x) - root).max()
    assert not result.success or error <= 2e-3 * np.abs(root).max()


@pytest.mark.parametrize("name", ["Bratu", "tiny"])
def test_a_solve_from_zeros_is_right_or_fails(name):
    assert_right_or_failed(solve(name, 0 * MESH), by_newton(*CASES[name]))


@pytest.mark.parametrize("name", CASES)
def test_a_start_with_a_smooth_error_is_no_root(name):
    root = by_newton(*CASES[name])
    result = solve(name, root + 0.007 * np.abs(root).max() * np.sin(np.pi * MESH))
    assert_right_or_failed(result, root)
    assert result.status in (Status.CONVERGED, Status.PRECISION_LOSS)


@pytest.mark.parametrize("name", CASES)
def test_the_rounded_root_is_one(name):
    root = by_newton(*CASES[name])
    result = solve(name, root)
    assert result.success
    assert_right_or_failed(result, root)


def test_a_root_near_zero_is_not_judged_by_its_own_size_where_f_is_noisy():
    def solve(c):
        return cgjax.root(lambda x: (jnp.exp(x) - 1) - c, np.float32(1))

    roots = np.geomspace(1e-9, 1e-2, 100, dtype=np.float32)
    result = jax.device_get(jax.vmap(solve)(roots))
    assert Status.PRECISION_LOSS not in result.status and result.success.mean() >= 0.8
    np.testing.assert_allclose(result.x, np.log1p(roots), atol=1e-6)
