"""States stored by earlier releases still resume. Never regenerate the files in `states/`."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cgjax
from tests.problems import ROSENBROCK_START, rosenbrock

FOLDER = pathlib.Path(__file__).with_name("states")
VERSIONS = range(1, cgjax.api.storage.FORMAT_VERSION + 1)
SOLVERS = {
    "solver": cgjax.solver(rosenbrock),
    "solver-plain": cgjax.solver(
        rosenbrock, method="nazareth", tol=1e-6, bounds=(-5, 5), history=True, maxiter=200
    ),
}
TRANSFORMATIONS = {
    "nonlinear_cg": cgjax.nonlinear_cg(),
    "scale_by_conjugate_gradient": optax.chain(
        cgjax.scale_by_conjugate_gradient(), optax.scale(-1e-4)
    ),
}


def named(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def load(name, version, like):
    with np.load(FOLDER / f"{name}-{version}.npz") as stored:
        assert set(stored) == set(named(like))
        return jax.tree.unflatten(jax.tree.structure(like), [stored[key] for key in named(like)])


def optax_step(opt):
    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(rosenbrock)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return x + updates, state

    return step


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", SOLVERS)
def test_solver_state_of_five_steps(name, version):
    solver = SOLVERS[name]
    fresh = solver.init(ROSENBROCK_START)
    stored = load(name, version, fresh)
    assert solver.result(stored).nit == 5
    for _ in range(200):
        stored = solver.step(stored)
    assert solver.result(stored).success
    np.testing.assert_allclose(solver.result(stored).x, 1, atol=1e-5)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_optax_state_of_five_steps(name, version):
    opt, x0 = TRANSFORMATIONS[name], jnp.asarray(ROSENBROCK_START)
    x, state = load(name, version, (x0, opt.init(x0)))
    after, state = optax_step(opt)(x, state)
    assert optax.tree.get(state, "count") == 6
    assert rosenbrock(after) < rosenbrock(x)
