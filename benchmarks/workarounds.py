"""What each workaround in `cgjax/xla` gains: a solve's costs with it off, over those with it on.

python -m benchmarks.workarounds [--quick] [WORKAROUND ...]
"""

import argparse
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cgjax
from benchmarks.ledger import print_table
from benchmarks.timing import seconds
from cgjax.xla import switches

# Each figure is the least of this many compilations or runs.
COMPILATIONS = 2
RUNS = 7


class Case(NamedTuple):
    """A solve as a function of its start."""

    title: str
    solve: Callable[[jax.Array], cgjax.Result]
    x0: jax.Array


def rosenbrock(x: jax.Array) -> jax.Array:
    """Few operations, so that the solver's own cost shows."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bratu(u: jax.Array) -> jax.Array:
    """Bratu's equation on a line, whose conditioning keeps the Krylov solver busy."""
    padded = jnp.pad(u, 1)
    return 2 * u - padded[2:] - padded[:-2] - jnp.exp(u) / (u.size + 1) ** 2


def cases() -> dict[str, Case]:
    """A workload for each workaround that changes the compiled solve.

    The long solves end at a limit on calls, so that rounding cannot change how much work they do.
    """
    rng = np.random.default_rng(0)

    def starts(*shape: int) -> jax.Array:
        return jnp.asarray(rng.uniform(-2, 2, shape))

    batch = Case(
        "Rosenbrock, `vmap` of 512 × 10",
        jax.vmap(lambda x0: cgjax.minimize(rosenbrock, x0, maxfev=50)),
        starts(512, 10),
    )
    return {
        "one kernel": Case(
            "Rosenbrock, 10 unknowns",
            lambda x0: cgjax.minimize(rosenbrock, x0, maxfev=50),
            starts(10),
        ),
        "few kernels": Case(
            "Rosenbrock, 100 unknowns",
            lambda x0: cgjax.minimize(rosenbrock, x0, maxfev=300),
            starts(100),
        ),
        "short sums": batch,
        "shared lanes": batch,
        "in-place updates": Case(
            "`root` of Bratu, 2,000 unknowns",
            lambda x0: cgjax.root(bratu, x0, maxfev=300, preconditioner=lambda x, v: v / 2),
            jnp.zeros(2000),
        ),
    }


def compile_without(names: list[str], case: Case) -> Any:
    """The compiled solve, with these workarounds off."""
    with switches.without(*names):
        return jax.jit(lambda x0: case.solve(x0).x).lower(case.x0).compile()


def measure(name: str, case: Case, compilations: int, runs: int) -> list[float]:
    """Compile time, run time and working memory, off over on. The two programs take turns."""
    # The others are for solves that cannot be one kernel, so they are measured on that route.
    always_off = [] if name == "one kernel" else ["one kernel"]
    compiling, running, programs = [math.inf] * 2, [math.inf] * 2, {}
    for side, names in [(0, [name, *always_off]), (1, always_off)] * compilations:
        jax.clear_caches()
        spent, programs[side] = seconds(compile_without, names, case)
        compiling[side] = min(compiling[side], spent)
    for side in (0, 1) * runs:
        running[side] = min(running[side], seconds(programs[side], case.x0)[0])
    memory = [programs[side].memory_analysis().temp_size_in_bytes for side in (0, 1)]
    return [off / on for off, on in (compiling, running, memory)]


def main() -> None:
    """Print the table."""
    jax.config.update("jax_enable_x64", True)
    known = cases()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="WORKAROUND", help=", ".join(known))
    parser.add_argument("--quick", action="store_true", help="compile and run once, as a check")
    given = parser.parse_args()
    if unknown := set(given.names) - set(known):
        parser.error(f"unknown workarounds {sorted(unknown)}; known: {', '.join(known)}")
    repeats = (1, 1) if given.quick else (COMPILATIONS, RUNS)
    rows = []
    for name in given.names or known:
        ratios = measure(name, known[name], *repeats)
        rows.append([name, known[name].title, *(f"{ratio:.2f}" for ratio in ratios)])
    print(f"JAX {jax.__version__} on {jax.default_backend()}, off over on\n")
    print_table(["Workaround", "Workload", "Compile", "Run", "Working memory"], rows)


if __name__ == "__main__":
    main()
