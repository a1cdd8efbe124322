"""The limited-memory matrix against the textbook, and the retries that only it can make."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from cgjax.core.space import Space
from cgjax.engine import memory


def dense_bfgs(pairs, first):
    s, y = pairs[-1]
    inverse = np.diag(first) * (s @ y) / (y @ (first * y))
    for s, y in pairs:
        shear = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        inverse = shear @ inverse @ shear.T + np.outer(s, s) / (s @ y)
    return inverse


@pytest.mark.parametrize("size", [6, 50])  # short sums take another route than long ones
def test_direction_is_that_of_bfgs_on_the_latest_pairs(size):
    rng, slots = np.random.default_rng(0), 4
    first, g = rng.uniform(0.5, 2, size), rng.standard_normal(size)
    space = Space.of((jnp.asarray(g),))

    def precondition(v):
        return (first * v[0],)

    @jax.jit
    def step(held, s, y, forget):
        wanted = jnp.asarray(True)
        held = memory.remember(space, held, (s,), (s,), (y,), s @ y, wanted, forget, precondition)
        return held, memory.direction(space, held, (jnp.asarray(g),), precondition)[0]

    held, pairs = memory.empty(space, slots, (jnp.asarray(g),), learn_diagonal=False), []
    for count in range(14):
        s = rng.standard_normal(size)
        y = s * rng.uniform(0.1, 10, size) * {3: -1, 6: np.nan}.get(count, 1)
        forget = count == 11
        pairs = ([] if forget else pairs) + ([(s, y)] if s @ y > 0 else [])
        held, d = step(held, s, y, forget)
        np.testing.assert_allclose(d, -dense_bfgs(pairs[-slots:], first) @ g, atol=1e-12)


def test_float32_fit_of_unknowns_a_million_times_apart():
    t = np.linspace(80, 760, 14, dtype=np.float32)
    truth = np.float32([240, 5.5e-4])

    def model(b):
        return b[0] * (1 - jnp.exp(-b[1] * t))

    def solve(start):
        return cgjax.minimize(lambda b: jnp.sum((model(b) - model(truth)) ** 2), start)

    starts = np.float32([500, 1e-4] * np.random.default_rng(0).uniform(0.8, 1.2, (16, 2)))
    np.testing.assert_allclose(jax.vmap(solve)(starts).x, np.tile(truth, (16, 1)), rtol=1e-3)


@pytest.mark.parametrize("edge", [np.inf, 1.0], ids=["free", "at the edge of the domain"])
def test_tolerance_within_the_noise_is_met_at_a_neighbour(edge):
    t = np.linspace(50, 125, 16)
    data = 5e-3 * np.exp(6e3 / (t + 345)) + np.random.default_rng(0).normal(0, 2, 16)

    def loss(b, edge):
        misfit = 1e-2 * b[0] * jnp.exp(1e3 * b[1] / (t + 1e2 * b[2])) - data
        return jnp.sum(misfit**2) + jnp.where(b[3] > edge, jnp.nan, 0.0)

    starts = np.ones((32, 4))
    starts[:, :3] = [0.5, 6, 3.45] * np.random.default_rng(1).uniform(0.99, 1.01, (32, 3))
    results = jax.vmap(lambda start: cgjax.minimize(loss, start, edge, tol=3e-7))(starts)
    assert results.success.mean() >= 0.8
    assert np.abs(results.jac[results.success]).max() <= 3e-7
    assert not (results.status == cgjax.Status.NON_FINITE).any()
