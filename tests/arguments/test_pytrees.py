"""What may serve as x0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax


def distance_from_two(x):
    return sum(jnp.sum(jnp.cosh(leaf - 2)).astype(float) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize("x0", [[0, 0, 0], 0, np.zeros(3, int), np.zeros((2, 3)), (0.0, 1, 2)])
def test_starts_as_scipy_takes_them(x0):
    result = cgjax.minimize(distance_from_two, x0)
    assert result.success
    assert (result.x.shape, result.x.dtype) == (np.shape(x0), np.float64)
    np.testing.assert_allclose(result.x, 2)


@pytest.mark.parametrize("memory", [None, 0])
def test_each_leaf_keeps_its_dtype(memory):
    x0 = {"single": jnp.zeros(2, jnp.float32), "double": jnp.ones(())}
    result = cgjax.minimize(distance_from_two, x0, memory=memory)
    assert result.success
    for name, leaf in x0.items():
        assert result.x[name].dtype == result.jac[name].dtype == leaf.dtype
        np.testing.assert_allclose(result.x[name], 2, rtol=1e-5)


def test_other_leaves_come_back_as_given():
    x0 = {"w": jnp.zeros((2, 3)), "act": jnp.tanh, "b": None, "name": "layer"}
    result = cgjax.minimize(lambda p: jnp.sum((p["act"](p["w"]) - 0.5) ** 2), x0)
    assert (result.x["act"], result.x["b"], result.x["name"]) == (jnp.tanh, None, "layer")
    np.testing.assert_allclose(result.x["w"], np.arctanh(0.5))


@pytest.mark.parametrize("keywords", [{}, {"memory": 0, "jac": "forward"}])
def test_complex_unknowns(keywords):
    def fun(p):
        return jnp.abs(p["z"] - (1 + 2j)) ** 2 + 3 * jnp.abs(p["w"] - 1j * p["z"]) ** 2

    x0 = {"z": 0j, "w": 0j}
    result = cgjax.minimize(fun, x0, **keywords)
    assert result.success
    np.testing.assert_allclose([result.x["z"], result.x["w"]], [1 + 2j, -2 + 1j])
    start = cgjax.minimize(fun, x0, maxiter=0, **keywords)
    np.testing.assert_allclose(start.jac["z"], jax.grad(fun)(x0)["z"])


def test_many_leaves_keep_their_places():
    targets = [np.full((2, 1 + i % 3), float(i)) for i in range(30)]

    def fun(x):
        return sum(jnp.sum((leaf - target) ** 2) for leaf, target in zip(x, targets, strict=True))

    x0 = [np.zeros_like(target) for target in targets]
    stepper = cgjax.solver(fun, memory=0, tol=1e-9)  # stacks leaves that `minimize` may join
    for result in (cgjax.minimize(fun, x0), stepper.result(stepper.step(stepper.init(x0)))):
        for leaf, target in zip(result.x, targets, strict=True):
            np.testing.assert_allclose(leaf, target, atol=1e-9)
