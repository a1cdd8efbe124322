"""How a solve grows with the number of unknowns, and its compilation with the number of leaves.

python -m benchmarks.scaling
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cgjax
from benchmarks.jax_peers import cgjax_minimize, optax_loop
from benchmarks.ledger import print_table
from benchmarks.timing import seconds

STEPS = 20


def chain(x: jax.Array) -> jax.Array:
    """A cheap objective that twenty steps do not solve."""
    weights = jnp.arange(1, x.size + 1) / x.size
    return jnp.sum(weights * (x - 1) ** 2 + 0.1 * x**4)


def by_unknowns(size: int) -> list[Any]:
    """Time per step, per call of the objective, and working memory beyond the objective's."""
    x0 = jnp.zeros(size)
    solve = jax.jit(lambda x: cgjax.minimize(chain, x, tol=0, maxiter=STEPS)).lower(x0).compile()
    bare = jax.jit(jax.value_and_grad(chain)).lower(x0).compile()
    solving = min(seconds(lambda: solve(x0))[0] for _ in range(3)) / STEPS
    calling = min(seconds(lambda: bare(x0))[0] for _ in range(5))
    extra = solve.memory_analysis().temp_size_in_bytes - bare.memory_analysis().temp_size_in_bytes
    per_unknown = (f"{1e9 * spent / size:.1f}" for spent in (solving, calling))
    return [f"{size:,}", *per_unknown, f"{extra / x0.nbytes:.1f}"]


def network_loss(layers: list[tuple[jax.Array, jax.Array]]) -> jax.Array:
    """A residual network with two leaves a layer."""
    activity = jnp.eye(8)
    for weight, bias in layers:
        activity += jnp.tanh(activity @ weight + bias)
    return jnp.sum(activity**2)


def by_leaves() -> list[list[Any]]:
    """Seconds to compile a solve of 200 leaves."""
    rng = np.random.default_rng(0)
    layers = [(rng.normal(size=(8, 8)), np.zeros(8)) for _ in range(100)]
    solvers = {
        "cgjax.minimize": cgjax_minimize,
        "cgjax.nonlinear_cg": functools.partial(optax_loop, optimizer=cgjax.nonlinear_cg),
        "optax.lbfgs": optax_loop,
    }

    def compile_time(solver: Any) -> float:
        solve = jax.jit(lambda x: solver(network_loss, x, 1e-6, 100))
        return seconds(lambda: solve.lower(layers).compile())[0]

    return [[name, f"{compile_time(solver):.1f}"] for name, solver in solvers.items()]


def main() -> None:
    """Run the benchmark."""
    jax.config.update("jax_enable_x64", True)
    header = ["Unknowns", "ns per unknown and step", "ns per unknown and bare call", "Vectors"]
    print_table(header, [by_unknowns(size) for size in (10**6, 3 * 10**6, 10**7)])
    print_table(["200 leaves", "Compile, s"], by_leaves())


if __name__ == "__main__":
    main()
