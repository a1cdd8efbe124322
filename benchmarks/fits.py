"""Least squares on CUTEst's overdetermined systems, beside SciPy's `trf` at tolerances of 1e-15.

python -m benchmarks.fits [--quick] [--resume]
"""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from tqdm import tqdm

import cgjax
from benchmarks.evaluations import work_ratio
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems.cutest_fits import Fit, fits

BUDGET, MOVE = 5000, 0.05
# A cost counts as the least if it is within this fraction of it, or within the square of this.
CLOSE = 1e-6
STARTS = {"standard": None, "moved": 0, "moved again": 1}


def is_close(cost: float, least: float) -> bool:
    """Whether the cost is as low as `least`."""
    return cost <= least + CLOSE * max(least, CLOSE)


def trf_solver(fit: Fit) -> Callable[[np.ndarray], dict[str, Any]]:
    """SciPy's solver, with exact Jacobians."""
    fun, jac = jax.jit(fit.fun), jax.jit(jax.jacfwd(fit.fun))
    keywords = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": BUDGET}

    def solve(x0: np.ndarray) -> dict[str, Any]:
        functions = (lambda x: np.array(fun(x))), x0, lambda x: np.array(jac(x))
        try:
            with warnings.catch_warnings(action="ignore"):
                found = scipy.optimize.least_squares(
                    *functions, fit.bounds or (-np.inf, np.inf), **keywords
                )
        except (ValueError, np.linalg.LinAlgError):
            return {"success": False, "cost": math.inf, "jacobians": 0, "calls": 0}
        counts = {"jacobians": found.njev, "calls": found.nfev}
        return {"success": bool(found.success), "cost": found.cost, **counts}

    return solve


def by_cgjax(fit: Fit, trf: Callable[[np.ndarray], dict[str, Any]]) -> dict[str, Any]:
    """A success is false if `trf`, started from it, clearly lowers the cost."""
    found = cgjax.least_squares(fit.fun, fit.x0, bounds=fit.bounds, maxiter=BUDGET)
    success, cost = bool(found.success), float(found.cost)
    false = success and not is_close(cost, trf(np.array(found.x))["cost"])
    counts = {"jacobians": int(found.njev), "calls": int(found.nfev), "status": int(found.status)}
    return {"success": success, "cost": cost, "false": false, **counts}


def report(title: str, names: list[str], starts: str, ledger: Ledger) -> None:
    """Print a table. The least cost is that of any solver from any start."""
    runs = {s: [ledger[name, f"{s}, {starts}"] for name in names] for s in ("cgjax", "trf")}
    least = [
        np.nanmin([ledger[name, f"{s}, {kind}"]["cost"] for s in runs for kind in STARTS])
        for name in names
    ]
    solved = {
        s: [
            run["success"] and is_close(run["cost"], low)
            for run, low in zip(runs[s], least, strict=True)
        ]
        for s in runs
    }

    def counts(solver: str, what: str) -> list[float]:
        pairs = zip(runs[solver], solved[solver], strict=True)
        return [run[what] if is_solved else math.inf for run, is_solved in pairs]

    rows = [
        [
            s,
            sum(solved[s]),
            *(work_ratio(counts(s, w), counts("trf", w)) for w in ("jacobians", "calls")),
        ]
        for s in runs
    ]
    print_table(
        [f"{title}, {starts} starts", f"Solved, of {len(names)}", "Jacobians", "Calls"], rows
    )
    print("Unsolved:", *(name for name, ok in zip(names, solved["cgjax"], strict=True) if not ok))
    pairs = zip(names, runs["cgjax"], least, strict=True)
    reached = (
        name for name, run, low in pairs if not run["success"] and is_close(run["cost"], low)
    )
    print("Of those, at the least cost without a success:", *reached)
    print("False:", *(name for name, run in zip(names, runs["cgjax"], strict=True) if run["false"]))


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="every tenth problem")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    problems, ledger = fits()[:: 10 if given.quick else 1], Ledger("fits", given.resume)
    for fit in tqdm(problems, unit="problem"):
        trf = trf_solver(fit)
        for starts, seed in STARTS.items():
            own = fit if seed is None else fit.moved(MOVE, seed)
            if (fit.name, f"trf, {starts}") not in ledger:
                ledger[fit.name, f"trf, {starts}"] = trf(own.x0)
            if (fit.name, f"cgjax, {starts}") not in ledger:
                ledger[fit.name, f"cgjax, {starts}"] = by_cgjax(own, trf)
    names = [fit.name for fit in problems]
    for starts in STARTS:
        report("All", names, starts, ledger)
        report("Held back from tuning", names[2::3], starts, ledger)


if __name__ == "__main__":
    main()
