"""Problems solved and calls spent on CUTEst, beside the peers.

python -m benchmarks.evaluations [--quick] [--bounded] [--solvers NAME ...] [--plot FILE]
"""

import argparse
import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from benchmarks.contenders import BUDGET, CONTENDERS, TOLERANCE, Run, compiled
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems import cutest
from cgjax.api.profiles import plot_profiles

UNCONSTRAINED_REFERENCES = ("CG_DESCENT", "CG_DESCENT, memory 0")
BOUNDED_SOLVERS = ("cgjax", "cgjax, memory 0", "SciPy L-BFGS-B")


def assess(problem: cutest.Problem, run: Run) -> dict[str, Any]:
    """Judge a run by an evaluation of our own, whatever the solver said."""
    value = norm = math.nan
    if run.x is not None:
        x = jnp.asarray(run.x)
        value, g = compiled(problem.fun)[1](x)
        if problem.bounds is not None:
            g = np.clip(g, np.subtract(x, problem.bounds[1]), np.subtract(x, problem.bounds[0]))
        norm = np.abs(g).max()
    solved = bool(norm <= TOLERANCE and run.gradients <= BUDGET)
    work = run.gradients + run.values_only / 3
    false_success = bool(run.success and not norm <= TOLERANCE)
    return {
        "solved": solved,
        "false_success": false_success,
        "work": work,
        "f": float(value),
        "norm": float(norm),
    }


def perturbed(problem: cutest.Problem, size: float) -> cutest.Problem:
    """The same problem from a `moved_start`."""
    return problem._replace(x0=cutest.moved_start(problem.x0, size, seed=0))


def work_ratio(costs: list[float], reference: list[float]) -> str:
    """The geometric mean over the problems that both solve."""
    ratios = [a / b for a, b in zip(costs, reference, strict=True) if max(a, b) < math.inf]
    return f"{statistics.geometric_mean(ratios):.2f}" if ratios else "–"


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="every tenth problem of n ≤ 1000")
    parser.add_argument("--bounded", action="store_true", help="the problems with bounds")
    parser.add_argument("--solvers", nargs="+", choices=CONTENDERS, metavar="NAME")
    parser.add_argument("--largest", type=int, default=math.inf, help="the most unknowns")
    parser.add_argument("--perturb", type=float, default=0, help="relative noise in the starts")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    parser.add_argument("--plot", metavar="FILE", help="draw the performance profiles")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    sources = cutest.bounded() if given.bounded else cutest.unconstrained()
    names = cutest.select(sources, given.quick, given.largest)
    affordable = [s for s in CONTENDERS if s != "cgjax, BFGS" or given.largest <= 1000]
    solvers = given.solvers or (BOUNDED_SOLVERS if given.bounded else affordable)
    collection = "bounded" if given.bounded else "unconstrained"
    ledger = Ledger(f"{collection}-{given.perturb:g}", given.resume)
    for name in (bar := tqdm(names, unit="problem")):
        bar.set_postfix_str(name)
        problem = cutest.as_problem(sources[name])
        problem = perturbed(problem, given.perturb) if given.perturb else problem
        for solver in solvers:
            if (name, solver) not in ledger:
                ledger[name, solver] = assess(problem, CONTENDERS[solver](problem))

    rows = {solver: [ledger[name, solver] for name in names] for solver in solvers}
    costs = {s: [r["work"] if r["solved"] else math.inf for r in rows[s]] for s in solvers}
    references = ("SciPy L-BFGS-B",) if given.bounded else UNCONSTRAINED_REFERENCES
    references = tuple(name for name in references if name in costs)
    print_table(
        ["Solver", f"Solved, of {len(names)}", *(f"Work / {name}" for name in references)],
        [
            [
                s,
                sum(r["solved"] for r in rows[s]),
                *(work_ratio(costs[s], costs[r]) for r in references),
            ]
            for s in solvers
        ],
    )
    for solver in solvers:
        if solver.startswith("cgjax"):
            failed = (row["problem"] for row in rows[solver] if not row["solved"])
            false = sum(row["false_success"] for row in rows[solver])
            print(f"{solver}: {false} false successes; unsolved: {', '.join(failed)}")
    if given.plot:
        from matplotlib import pyplot

        figure, ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")
        plot_profiles(costs, ax, f"Work on {len(names)} {collection} CUTEst problems")
        figure.savefig(given.plot, dpi=110)


if __name__ == "__main__":
    main()
