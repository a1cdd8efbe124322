"""The solves whose states lie in `states/`, and the program that a release runs to store its own.

`python -m tests.stored FOLDER` writes each state in three containers. Files of an older format
are never written again.
"""

import functools
import pathlib
import pickle
import shutil
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import optax

import cgjax
from cgjax.checkpoints.storage import FORMAT_VERSION

FOLDER = pathlib.Path(__file__).parent / "states"
VERSIONS = [str(version) for version in range(1, FORMAT_VERSION + 1)]
STEPS = 14
START = {"head": np.linspace(-1.2, 1, 4), "tail": np.linspace(0.5, -0.5, 3)}


def loss(p):
    x = jnp.concatenate([p["head"], p["tail"]])
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def halve(x, g):
    return {"head": g["head"] / 2, "tail": g["tail"]}


class Stepped:
    """A `solver`, for one start or a batch of two."""

    def __init__(self, fun=loss, batched=False, **keywords):
        self.solver, self.batched = cgjax.solver(fun, **keywords), batched

    def init(self):
        if not self.batched:
            return self.solver.init(START)
        return jax.vmap(self.solver.init)(jax.tree.map(lambda v: np.stack([v, -v]), START))

    def step(self, state):
        return (jax.vmap(self.solver.step) if self.batched else self.solver.step)(state)

    def point(self, state):
        return self.solver.result(state).x


class Trained:
    """An optax loop, whose checkpoint holds the parameters beside the state."""

    def __init__(self, opt):
        self.opt, self.step = opt, jax.jit(self._step)

    def init(self):
        params = jax.tree.map(jnp.asarray, START)
        return {"params": params, "opt": self.opt.init(params)}

    def _step(self, state):
        params = state["params"]
        value, grad = jax.value_and_grad(loss)(params)
        step, opt = self.opt.update(
            grad, state["opt"], params, value=value, grad=grad, value_fn=loss
        )
        return {"params": optax.apply_updates(params, step), "opt": opt}

    def point(self, state):
        return state["params"]


CASES = {
    "default": Stepped(lambda p: (loss(p), {"head": p["head"]}), has_aux=True),
    "four-pairs": Stepped(memory=4, tol=1e-8, bounds=(-2, 0.9), history=True, maxiter=300),
    "preconditioned": Stepped(memory=0, preconditioner=halve, tol=1e-8),
    "batch": Stepped(batched=True, memory=5, tol=1e-8),
    "slopes": Stepped(None, jac=jax.grad(loss), method="mdyhs+1", tol=1e-8),
    "optax-default": Trained(optax.chain(optax.identity(), cgjax.nonlinear_cg())),
    "optax-prp": Trained(optax.inject_hyperparams(cgjax.nonlinear_cg)("prp+", max_step=9.0)),
    "optax-direction": Trained(
        optax.chain(cgjax.scale_by_conjugate_gradient("nazareth"), optax.scale(-1e-4))
    ),
}


# Formats 3 and 4 kept a mean of the iterates at this size. It is stored as a pickle, at step 5.
LARGE = cgjax.solver(
    lambda x: jnp.sum(np.geomspace(1, 100, 1200) * (x - 1) ** 2), memory=0, tol=1e-8
)


def store_large(folder):
    state = LARGE.init(np.zeros(1200))
    for _ in range(5):
        state = LARGE.step(state)
    (folder / "large.pickle").write_bytes(pickle.dumps(state))


def named(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


@functools.cache
def fresh(name):
    return CASES[name].init()


def latest(name):
    """The stored state of the present format. Unlike a fresh one, it takes no compiling."""
    return pickle.loads((FOLDER / str(FORMAT_VERSION) / f"{name}.pickle").read_bytes())


def restored(name, version="1", like=fresh):
    with np.load(FOLDER / version / f"{name}.npz") as saved:
        return cgjax.restore_state(saved, like(name))


def store(folder):
    import orbax.checkpoint  # The tests that import this module must not depend on Orbax.

    folder.mkdir()
    store_large(folder)
    for name, case in CASES.items():
        state = case.init()
        for _ in range(STEPS):
            state = case.step(state)
        np.savez_compressed(folder / f"{name}.npz", **named(state))
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(state))
        with tempfile.TemporaryDirectory() as scratch:
            with orbax.checkpoint.StandardCheckpointer() as checkpointer:
                checkpointer.save(pathlib.Path(scratch, "state"), state)
            shutil.make_archive(folder / f"{name}-orbax", "zip", scratch)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    store(pathlib.Path(sys.argv[1]))
