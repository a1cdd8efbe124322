"""Run and compile times, beside the JAX peers. Only ratios mean anything.

python -m benchmarks.timing [--quick] [--all] [--against CHECKOUT] [WORKLOAD ...]
"""

import argparse
import math
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import cgjax
from benchmarks.jax_peers import SOLVERS, largest
from benchmarks.ledger import print_table
from benchmarks.practice import imported_from
from benchmarks.problems import workloads
from benchmarks.problems.workloads import Workload

TOLERANCE, MAXITER = 1e-6, 2000
# Each program runs this many times, or until it has used this many seconds.
TURNS, SECONDS_EACH = 60, 3.0
# The other peers are slower or leave solves unsolved, and run only with --all.
LBFGS_PEERS = ("optax.lbfgs", "JAXopt LBFGS", "Optimistix LBFGS")
PEERS = {
    "million": ("optax.lbfgs", "JAXopt LBFGS", "JAXopt CG"),
    "cluster": ("optax.lbfgs",),
}


class Program(NamedTuple):
    """A whole workload, as a function of the start and the data that returns the solution."""

    run: Callable[[Any, Any], Any]
    jitted: bool = True


def seconds(action: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """How long an action takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(action(*arguments))
    return time.perf_counter() - start, result


def floor(workload: Workload) -> Program:
    """As many gradients as cgjax takes for a start on average, with no solver around them."""

    def calls(x0: Any, data: Any) -> jax.Array:
        return cgjax.minimize(workload.fun, x0, (data,), tol=TOLERANCE).njev

    count = round(float(np.mean(workload.over_batch(calls)(workload.x0, workload.data))))

    def evaluate(x0: Any, data: Any) -> Any:
        def step(_: int, x: Any) -> Any:
            value, g = jax.value_and_grad(workload.fun)(x, data)
            return jax.tree.map(lambda v, slope: v - 1e-20 * value * slope, x, g)

        return jax.lax.fori_loop(0, count, step, x0)

    return Program(workload.over_batch(evaluate))


def own_programs(workload: Workload, module: ModuleType, label: str) -> dict[str, Program]:
    """`minimize` and, for many starts of one problem, a plain call of `multistart`."""
    keywords = {"tol": TOLERANCE, "maxiter": MAXITER}

    def minimize(x0: Any, data: Any) -> Any:
        return module.minimize(workload.fun, x0, (data,), **keywords).x

    def multistart(x0: Any, data: Any) -> Any:
        return module.multistart(workload.fun, x0, (data,), **keywords).all.x

    programs = {label: Program(workload.over_batch(minimize))}
    if workload.batched and not workload.own_data:
        programs[f"{label}, multistart"] = Program(multistart, jitted=False)
    return programs


def peer_program(workload: Workload, name: str) -> Program:
    """The workload for one of `SOLVERS`."""

    def solve(x0: Any, data: Any) -> Any:
        return SOLVERS[name](lambda x: workload.fun(x, data), x0, TOLERANCE, MAXITER)

    return Program(workload.over_batch(solve))


def share_solved(workload: Workload, x: Any) -> float:
    """The share of solves whose gradient meets the tolerance."""
    norms = workload.over_batch(lambda x, data: largest(jax.grad(workload.fun)(x, data)))
    return float(np.mean(jax.jit(norms)(x, workload.data) <= TOLERANCE))


def compiled(program: Program, arguments: tuple[Any, Any]) -> tuple[float, Callable[..., Any]]:
    """The time to trace and compile the program afresh, and the function that then runs it."""
    jax.clear_caches()
    if program.jitted:
        return seconds(lambda: jax.jit(program.run).lower(*arguments).compile())
    first, second = (seconds(program.run, *arguments)[0] for _ in range(2))
    return first - second, program.run


def compare(name: str, workload: Workload, programs: dict[str, Program], rounds: int) -> None:
    """Time the programs in turns, so that a slow spell of the machine hits them all."""
    arguments = workload.x0, workload.data
    compiling, running = (dict.fromkeys(programs, math.inf) for _ in range(2))
    ready, solved = {}, {}
    for label in tqdm([*programs] * rounds, desc=name, leave=False):
        spent, ready[label] = compiled(programs[label], arguments)
        compiling[label] = min(compiling[label], spent)
    used = dict.fromkeys(programs, 0.0)
    for label in [*programs] * TURNS:
        if used[label] < SECONDS_EACH:
            spent, x = seconds(ready[label], *arguments)
            running[label] = min(running[label], spent)
            # The first run of a plain call compiles it again, and is not charged.
            if label in solved or programs[label].jitted:
                used[label] += spent
            if label not in solved:
                solved[label] = share_solved(workload, x)
    print_table(
        [name, "Solved", "Run, ms", "Run / cgjax", "Compile, s", "Compile / cgjax"],
        [
            [
                label,
                f"{solved[label]:.1%}",
                f"{1000 * running[label]:.4g}",
                f"{running[label] / running['cgjax']:.2f}",
                f"{compiling[label]:.2f}",
                f"{compiling[label] / compiling['cgjax']:.2f}",
            ]
            for label in programs
        ],
    )


def main() -> None:
    """Run the benchmark."""
    names = ["multistart", "cluster", "fits", "single", "million", "digits"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=names)
    parser.add_argument("--quick", action="store_true", help="smaller, once, and one peer")
    parser.add_argument("--all", action="store_true", help="every peer, and the gradients alone")
    parser.add_argument("--rounds", type=int, default=2, help="compilations of each program")
    parser.add_argument("--against", metavar="CHECKOUT", help="also run the cgjax in this folder")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    other = given.against and imported_from(given.against)
    smaller = {"multistart": 128, "cluster": 32, "fits": 128, "million": 400} if given.quick else {}
    print(f"JAX {jax.__version__}")
    for name in given.names:
        make = getattr(workloads, name)
        workload = make(smaller[name]) if name in smaller else make()
        programs = own_programs(workload, cgjax, "cgjax")
        programs |= own_programs(workload, other, "theirs") if other else {}
        peers = SOLVERS if given.all else PEERS.get(name, LBFGS_PEERS)
        programs |= {
            peer: peer_program(workload, peer) for peer in [*peers][: 1 if given.quick else None]
        }
        if given.all:
            programs["The gradients alone"] = floor(workload)
        compare(name, workload, programs, 1 if given.quick else given.rounds)


if __name__ == "__main__":
    main()
