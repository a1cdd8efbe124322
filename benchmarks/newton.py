"""Newton-CG beside SciPy's methods that use products with the Hessian, on CUTEst.

python -m benchmarks.newton [--quick] [--solvers NAME ...] [--resume]
"""

import argparse
import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from tqdm import tqdm

import cgjax
from benchmarks.evaluations import perturbed, work_ratio
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems import cutest

TOLERANCE, BUDGET, LARGEST, MOVE = 1e-6, 20_000, 1000, 0.05


def by_scipy(method: str, problem: cutest.Problem) -> dict[str, Any]:
    """SciPy's own tests are turned off, and a callback stops it at the tolerance."""
    value, gradient = jax.jit(problem.fun), jax.jit(jax.grad(problem.fun))
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(problem.fun), (x,), (v,))[1])
    record = {"solved": False, "work": 0}

    def counted(function: Callable[..., jax.Array], *arguments: np.ndarray) -> np.ndarray:
        record["work"] += 1
        if record["work"] > BUDGET:
            raise StopIteration
        return np.array(function(*arguments))

    def stop_if_solved(x: np.ndarray) -> None:
        record["solved"] = bool(np.abs(gradient(x)).max() <= TOLERANCE)
        if record["solved"]:
            raise StopIteration

    with warnings.catch_warnings(action="ignore"), contextlib.suppress(StopIteration, ValueError):
        scipy.optimize.minimize(
            lambda x: float(value(x)),
            np.asarray(problem.x0),
            method=method,
            jac=functools.partial(counted, gradient),
            hessp=functools.partial(counted, product),
            callback=stop_if_solved,
            options={"maxiter": BUDGET, "xtol" if method == "Newton-CG" else "gtol": 0.0},
        )
    return record


def by_cgjax(method: str | None, problem: cutest.Problem) -> dict[str, Any]:
    """The result is judged by an evaluation of our own."""
    result = cgjax.minimize(problem.fun, problem.x0, method=method, tol=TOLERANCE, maxfev=BUDGET)
    met = bool(np.abs(jax.jit(jax.grad(problem.fun))(result.x)).max() <= TOLERANCE)
    work = int(result.njev) + (0 if result.nhev is None else int(result.nhev))
    false_success = bool(result.success) and not met
    return {"solved": met and work <= BUDGET, "work": work, "false_success": false_success}


SOLVERS: dict[str, Callable[[cutest.Problem], dict[str, Any]]] = {
    "cgjax Newton-CG": functools.partial(by_cgjax, "Newton-CG"),
    "cgjax default": functools.partial(by_cgjax, None),
    **{
        f"SciPy {method}": functools.partial(by_scipy, method)
        for method in ("trust-krylov", "trust-ncg", "Newton-CG")
    },
}


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="every tenth problem")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=[*SOLVERS], metavar="NAME")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    sources, ledger = cutest.unconstrained(), Ledger("newton", given.resume)
    names = cutest.select(sources, given.quick, LARGEST)
    for name in tqdm(names, unit="problem"):
        problem = perturbed(cutest.as_problem(sources[name]), MOVE)
        for solver in given.solvers:
            if (name, solver) not in ledger:
                ledger[name, solver] = SOLVERS[solver](problem)

    for title, part in (("All", names), ("Held back from tuning", names[2::3])):
        runs = {solver: [ledger[name, solver] for name in part] for solver in given.solvers}
        costs = {s: [r["work"] if r["solved"] else math.inf for r in runs[s]] for s in runs}
        first = given.solvers[0]
        print_table(
            [title, f"Solved, of {len(part)}", "False successes", f"Work of {first} over it"],
            [
                [
                    solver,
                    sum(run["solved"] for run in runs[solver]),
                    sum(run.get("false_success", False) for run in runs[solver]),
                    work_ratio(costs[first], costs[solver]),
                ]
                for solver in runs
            ],
        )


if __name__ == "__main__":
    main()
