"""Equinox modules as unknowns, and as what an objective reads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from tests.clients.importing import import_or_skip

equinox = import_or_skip("equinox")

INPUTS = np.linspace(-1, 1, 32)[:, None]
GLOBAL = 0.0


def test_a_module_as_the_start(default_promotion):
    inputs = np.random.default_rng(0).normal(size=(20, 3))
    model = equinox.nn.Sequential(
        [
            equinox.nn.Linear(3, 1, key=jax.random.key(0)),
            equinox.nn.Dropout(0.25, inference=True),
            equinox.nn.Lambda(jnp.tanh),
        ]
    )
    target = np.tanh(inputs @ [0.3, -0.2, 0.1] + 0.4)
    result = cgjax.minimize(lambda m: jnp.sum((jax.vmap(m)(inputs)[:, 0] - target) ** 2), model)
    assert result.success
    np.testing.assert_allclose(result.x[0].weight[0], [0.3, -0.2, 0.1])
    assert result.x[1].p == 0.25 and result.jac[1].p is None


def test_a_training_loop(default_promotion):
    model = equinox.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    params, static = equinox.partition(model, equinox.is_array)
    opt = cgjax.nonlinear_cg()

    def loss(params):
        return jnp.mean(
            (jax.vmap(equinox.combine(params, static))(INPUTS) - np.sin(3 * INPUTS)) ** 2
        )

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return equinox.apply_updates(params, updates), state

    state = opt.init(params)
    for _ in range(100):
        params, state = step(params, state)
    assert loss(params) < 1e-4


def test_a_change_to_what_a_module_reads_is_seen(monkeypatch):
    class ReadsGlobal(equinox.Module):
        def __call__(self, x):
            return (x - GLOBAL) ** 2

    fun = ReadsGlobal()
    for value in (1.5, -4.0):
        monkeypatch.setitem(globals(), "GLOBAL", value)
        result = cgjax.minimize(fun, 0.0, method="fr", tol=1e-9)
        assert result.success and result.x == pytest.approx(value)
