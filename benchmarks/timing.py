"""Run and compile times on three workloads, beside the JAX peers. Only ratios mean anything.

python -m benchmarks.timing [--quick] [WORKLOAD ...]
"""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import cgjax
from benchmarks.jax_peers import SOLVERS, largest
from benchmarks.ledger import print_table
from benchmarks.problems import workloads
from benchmarks.problems.workloads import Workload

TOLERANCE, MAXITER = 1e-6, 2000
FLOOR = "The gradients alone"
SLOW_SECONDS = 4.0  # a run this long is not repeated


def seconds(action: Callable[[], Any]) -> tuple[float, Any]:
    """How long an action takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(action())
    return time.perf_counter() - start, result


def floor(workload: Workload) -> Callable[[Any, Any], Any]:
    """As many gradients as cgjax takes for a start on average, with no solver around them."""

    def calls(x0: Any) -> jax.Array:
        return cgjax.minimize(workload.fun, x0, (workload.data,), tol=TOLERANCE).njev

    count = round(float(np.mean((jax.vmap(calls) if workload.batched else calls)(workload.x0))))

    def evaluate(x0: Any, data: Any) -> Any:
        def step(_: int, x: Any) -> Any:
            value, g = jax.value_and_grad(workload.fun)(x, data)
            return jax.tree.map(lambda v, slope: v - 1e-20 * value * slope, x, g)

        return jax.lax.fori_loop(0, count, step, x0)

    return jax.vmap(evaluate, (0, None)) if workload.batched else evaluate


def program(workload: Workload, solver: str) -> Callable[[Any, Any], Any]:
    """The whole workload as a function of the start and the data."""
    if solver == FLOOR:
        return floor(workload)
    if solver == "cgjax.multistart":
        keywords = {"tol": TOLERANCE, "maxiter": MAXITER}
        return lambda x0, data: cgjax.multistart(workload.fun, x0, (data,), **keywords).all.x

    def solve(x0: Any, data: Any) -> Any:
        return SOLVERS[solver](lambda x: workload.fun(x, data), x0, TOLERANCE, MAXITER)

    return jax.vmap(solve, (0, None)) if workload.batched else solve


def share_solved(workload: Workload, x: Any) -> float:
    """The share of lanes whose gradient meets the tolerance."""

    def norm(x: Any) -> jax.Array:
        return largest(jax.grad(workload.fun)(x, workload.data))

    return float(np.mean((jax.vmap(norm) if workload.batched else norm)(x) <= TOLERANCE))


def compare(name: str, workload: Workload, solvers: list[str], rounds: int) -> None:
    """Time the solvers in turns, so that a slow spell of the machine hits them all."""
    arguments = workload.x0, workload.data
    compiling, running = (dict.fromkeys(solvers, math.inf) for _ in range(2))
    solved = {}
    for solver in tqdm(solvers * rounds, desc=name, leave=False):
        jax.clear_caches()
        fresh = jax.jit(program(workload, solver))
        spent, ready = seconds(lambda: fresh.lower(*arguments).compile())  # noqa: B023
        compiling[solver] = min(compiling[solver], spent)
        if SLOW_SECONDS < running[solver] < math.inf:
            continue
        for _ in range(1 if running[solver] > 1 else 5):
            spent, x = seconds(lambda: ready(*arguments))  # noqa: B023
            running[solver] = min(running[solver], spent)
        solved[solver] = share_solved(workload, x)
    ours = solvers[0]
    print_table(
        [name, "Solved", "Run, s", "Run / cgjax", "Compile, s", "Compile / cgjax"],
        [
            [
                solver,
                f"{solved[solver]:.1%}",
                f"{running[solver]:.3f}",
                f"{running[solver] / running[ours]:.2f}",
                f"{compiling[solver]:.2f}",
                f"{compiling[solver] / compiling[ours]:.2f}",
            ]
            for solver in solvers
        ],
    )


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=["multistart", "million", "digits"])
    parser.add_argument("--quick", action="store_true", help="smaller, once, and one peer")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    makers: dict[str, Callable[[], Workload]] = {
        "multistart": lambda: workloads.multistart(128 if given.quick else 1024),
        "million": lambda: workloads.million(400 if given.quick else 1000),
        "digits": workloads.digits,
    }
    for name in given.names:
        workload = makers[name]()
        solvers = ["cgjax", "optax.lbfgs"] if given.quick else list(SOLVERS)
        solvers += ["cgjax.multistart"] if workload.batched else []
        compare(name, workload, [*solvers, FLOOR], 1 if given.quick else 3)


if __name__ == "__main__":
    main()
