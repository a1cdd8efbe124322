"""cgjax beside pymanopt's conjugate gradients, to a Riemannian gradient of 2-norm 1e-5.

Work is the calls that give a gradient, plus a third of those that give only a value.
"""

import argparse
import collections
import functools
import timeit
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pymanopt
from scipy.stats import gmean

import cgjax
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems.riemannian import Problem, problems

TOL = 1e-5


def _peer_manifold(problem: Problem) -> Any:
    name, shape = type(problem.manifold).__name__, problem.x0.shape
    if name == "PositiveDefinite":
        return pymanopt.manifolds.SymmetricPositiveDefinite(shape[0])
    return getattr(pymanopt.manifolds, "Complex" * np.iscomplexobj(problem.x0) + name)(*shape)


def _record(problem: Problem, solve: Callable[[], Any], x: Any, work: float) -> dict[str, float]:
    """Either solver's point is judged by pymanopt's norm of the gradient."""
    manifold, x = _peer_manifold(problem), np.asarray(x)
    g = manifold.euclidean_to_riemannian_gradient(x, np.conj(jax.grad(problem.fun)(x)))
    seconds = min(timeit.repeat(solve, number=1, repeat=3))
    norm, value = float(manifold.norm(x, g)), float(problem.fun(x))
    return {"work": work, "seconds": seconds, "norm": norm, "value": value}


def run_cgjax(problem: Problem, memory: int | None) -> dict[str, float]:
    """One compiled solve."""
    keywords = {"manifold": problem.manifold, "tol": TOL, "memory": memory, "options": {"norm": 2}}
    compiled = jax.jit(lambda x0: cgjax.minimize(problem.fun, x0, **keywords))
    result = compiled(problem.x0)
    work = float(result.njev + (result.nfev - result.njev) / 3)
    return _record(problem, lambda: jax.block_until_ready(compiled(problem.x0)), result.x, work)


def run_pymanopt(problem: Problem) -> dict[str, float]:
    """With jitted functions and its default settings, but for the other ways to stop."""
    manifold, calls = _peer_manifold(problem), collections.Counter()
    value, gradient = jax.jit(problem.fun), jax.jit(jax.grad(problem.fun))

    @pymanopt.function.numpy(manifold)
    def cost(x: np.ndarray) -> float:
        calls["values"] += 1
        return float(value(x))

    @pymanopt.function.numpy(manifold)
    def slope(x: np.ndarray) -> np.ndarray:
        calls["gradients"] += 1
        return np.conj(np.asarray(gradient(x)))

    def solve() -> np.ndarray:
        optimizer = pymanopt.optimizers.ConjugateGradient(
            min_gradient_norm=TOL, max_iterations=20_000, min_step_size=0, verbosity=0
        )
        posed = pymanopt.Problem(manifold, cost, euclidean_gradient=slope)
        return optimizer.run(posed, initial_point=problem.x0).point

    x = solve()
    # It asks for the value with each gradient, which a joint call would give for nothing.
    work = calls["gradients"] + (calls["values"] - calls["gradients"]) / 3
    return _record(problem, solve, x, work)


SOLVERS = {
    "pymanopt": run_pymanopt,
    "default": functools.partial(run_cgjax, memory=None),
    "memory=0": functools.partial(run_cgjax, memory=0),
}


def main() -> None:
    """Print the work and time of each solver, and cgjax's largest error in f."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    ledger, rows, solved = Ledger(f"manifolds-{options.seed}", options.resume), [], []
    for problem in problems(options.seed):
        for name, run in SOLVERS.items():
            if (problem.name, name) not in ledger:
                ledger[problem.name, name] = run(problem)
        records = [ledger[problem.name, name] for name in SOLVERS]
        least = records[0]["value"] if problem.least is None else problem.least
        error = max(abs(record["value"] - least) for record in records[1:])
        work = [f"{r['work']:.0f}" + " (failed)" * (not r["norm"] <= TOL) for r in records]
        times = [f"{1e3 * record['seconds']:.1f}" for record in records]
        rows.append([problem.name, type(problem.manifold).__name__, *work, *times, f"{error:.0e}"])
        if all(record["norm"] <= TOL for record in records):
            solved.append(records)
    means = [
        f"{gmean([records[i][key] / records[0][key] for records in solved]):.2f}"
        for key in ("work", "seconds")
        for i in range(len(SOLVERS))
    ]
    columns = [f"{unit}, {name}" for unit in ("Work", "ms") for name in SOLVERS]
    rows.append([f"Ratio, geometric mean of {len(solved)}", "", *means, ""])
    print_table(["Problem", "Manifold", *columns, "Error in f"], rows)


if __name__ == "__main__":
    main()
