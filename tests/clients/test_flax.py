"""Flax models as unknowns, and as what an objective reads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax
from tests.clients.importing import import_or_skip

linen = import_or_skip("flax.linen")
nnx = import_or_skip("flax.nnx")

INPUTS = np.linspace(-1, 1, 32)[:, None]


def minimize(fun, x0, tol=1e-9):
    result = cgjax.minimize(fun, x0, method="fr", tol=tol)
    assert result.success
    return result


def test_only_the_params_of_an_nnx_model_move(default_promotion):
    model = nnx.BatchNorm(2, use_running_average=True, rngs=nnx.Rngs(0))
    graph, state = nnx.split(model)

    def loss(model):
        return jnp.sum((model(jnp.eye(2)) - 3) ** 2)

    for fitted in (
        minimize(loss, model, tol=1e-3).x,
        minimize(lambda tree: loss(nnx.merge(graph, tree["a"])), {"a": state}, tol=1e-3).x["a"],
    ):
        np.testing.assert_allclose(fitted.bias[...], 3, atol=1e-2)
        assert (fitted.mean[...] == 0).all() and (fitted.var[...] == 1).all()


def test_a_training_loop(default_promotion):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, cgjax.nonlinear_cg(), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(INPUTS.astype("f")) - np.sin(3 * INPUTS).astype("f")) ** 2)

    @nnx.jit
    def step(model, optimizer):
        value, grad = nnx.value_and_grad(loss)(model)
        graph = nnx.graphdef(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda p: loss(nnx.merge(graph, p))
        )

    for _ in range(100):
        step(model, optimizer)
    assert loss(model) < 1e-4


def test_a_change_to_a_model_is_seen(default_promotion):
    model, layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0)), linen.Dense(1)
    variables = layer.init(jax.random.key(0), jnp.zeros(1))

    def fun(x):
        return jnp.sum((x - model(jnp.zeros(1)) - layer.apply(variables, jnp.zeros(1))) ** 2)

    assert minimize(fun, 5.0).x == pytest.approx(0, abs=1e-8)
    nnx.update(model, jax.tree.map(lambda v: v + 2, nnx.state(model)))
    assert minimize(fun, 5.0).x == pytest.approx(2)
    variables["params"]["bias"] += 1
    assert minimize(fun, 5.0).x == pytest.approx(3)
