"""CUTEst's constrained problems: the small ones beside SciPy's SLSQP, or the large ones alone.

python -m benchmarks.constrained [--large [--sparse]] [--tol TOL | --no-tol] [--quick] [--resume]
"""

import argparse
import collections
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from tqdm import tqdm

import cgjax
from benchmarks.evaluations import work_ratio
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems import cutest_constrained
from benchmarks.problems.cutest_constrained import Constrained

BUDGET, MOVE = 20_000, 0.05
# A problem is solved by a success that is this feasible, and this close to the least f found.
FEASIBLE, CLOSE = 1e-6, 1e-4
# Without `tol`, the KKT conditions are checked to this fraction of the size of their terms.
RELATIVE = 1e-5
# With the sparse preconditioner, a solve is stopped this many seconds after its first step.
SECONDS = 20
STARTS = {"standard": None, "moved": 0, "moved again": 1}

Solver = Callable[[np.ndarray], dict[str, Any]]


def slsqp_solver(problem: Constrained) -> Solver:
    """SciPy's solver with exact derivatives. Each gradient comes with a whole Jacobian."""

    def for_numpy(function: Callable[..., Any]) -> Callable[[np.ndarray], np.ndarray]:
        jitted = jax.jit(function)
        return lambda x: np.array(jitted(x))

    fun, jac = for_numpy(problem.fun), for_numpy(jax.grad(problem.fun))
    constraints = [
        c | {"fun": for_numpy(c["fun"]), "jac": for_numpy(jax.jacfwd(c["fun"]))}
        for c in problem.constraints
    ]
    bounds, options = (
        problem.bounds and scipy.optimize.Bounds(*problem.bounds),
        {"ftol": 1e-9, "maxiter": 3000},
    )

    def solve(x0: np.ndarray) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):
            found = scipy.optimize.minimize(
                fun, x0, (), "SLSQP", jac, bounds=bounds, constraints=constraints, options=options
            )
        rows = [(c["type"], c["fun"](found.x)) for c in constraints]
        violation = max(np.max(np.abs(c) if kind == "eq" else -c, initial=0) for kind, c in rows)
        counts = {"gradients": found.njev, "status": int(found.status)}
        return {
            "success": bool(found.success),
            "f": float(found.fun),
            "violation": float(violation),
        } | counts

    return solve


def cgjax_solver(problem: Constrained, tol: float | None, is_sparse: bool = False) -> Solver:
    """`minimize`, with each success checked against the KKT conditions."""
    constraints = problem.constraints
    keywords = {"bounds": problem.bounds, "constraints": constraints, "tol": tol, "maxfev": BUDGET}

    def minimize(x0: np.ndarray) -> cgjax.Result:
        own = {"preconditioner": "sparse", "callback": stop_after(SECONDS)} if is_sparse else {}
        return cgjax.minimize(problem.fun, x0, maxiter=BUDGET, **keywords, **own)

    minimize = minimize if is_sparse else jax.jit(minimize)
    check = jax.jit(lambda x, multipliers: is_kkt_point(problem, x, multipliers, tol))

    def solve(x0: np.ndarray) -> dict[str, Any]:
        found = jax.device_get(minimize(x0))
        success = bool(found.success)
        false = success and not check(found.x, found.multipliers)
        counts = {"gradients": int(found.njev), "status": int(found.status), "false": false}
        return {
            "success": success,
            "f": float(found.fun),
            "violation": float(found.constr_violation),
        } | counts

    return solve


def stop_after(seconds: float) -> Callable[[Any], bool]:
    """A callback that stops a plain call so long after its first step."""
    first = functools.cache(time.perf_counter)
    return lambda _: -first() + time.perf_counter() > seconds


def is_kkt_point(
    problem: Constrained, x: jax.Array, multipliers: Any, tol: float | None
) -> jax.Array:
    """Whether x is feasible, stationary and complementary, with multipliers of the right sign."""
    g, size = jax.grad(problem.fun)(x), jnp.maximum(jnp.abs(x).max(), 1)
    scale, holds = jnp.maximum(jnp.abs(g).max(), 1), jnp.asarray(True)
    # Computing the gradient in another order changes it by rounding, which `tol` does not cover.
    most = RELATIVE * scale if tol is None else tol + 1e-12 * scale
    for constraint, own in zip(problem.constraints, multipliers, strict=True):
        c, pullback = jax.vjp(constraint["fun"], x)
        g -= pullback(own)[0]
        active = (own != 0) | (constraint["type"] == "eq")
        holds &= jnp.all(
            jnp.where(active, jnp.abs(c), -c) <= (FEASIBLE * size if tol is None else 1.001 * tol)
        )
        holds &= (constraint["type"] == "eq") | jnp.all(own >= 0)
    lower, upper = problem.bounds or (-jnp.inf, jnp.inf)
    holds &= jnp.all((lower <= x) & (x <= upper))
    return holds & (jnp.abs(jnp.clip(g, x - upper, x - lower)).max() <= most)


def report(title: str, names: list[str], starts: str, solvers: list[str], ledger: Ledger) -> None:
    """Print a table. The least f is that of any feasible result, by any solver from any start."""

    def least(name: str) -> float:
        runs = (ledger[name, f"{solver}, {kind}"] for solver in solvers for kind in STARTS)
        return min((run["f"] for run in runs if run["violation"] <= FEASIBLE), default=math.nan)

    def cost(name: str, solver: str) -> float:
        run, low = ledger[name, f"{solver}, {starts}"], least(name)
        solved = run["success"] and run["violation"] <= FEASIBLE
        return (
            run["gradients"] if solved and run["f"] <= low + CLOSE * max(abs(low), 1) else math.inf
        )

    costs = {solver: [cost(name, solver) for name in names] for solver in solvers}
    rows = [[s, np.isfinite(costs[s]).sum(), work_ratio(costs[s], costs["SLSQP"])] for s in solvers]
    print_table([f"{title}, {starts} starts", f"Solved, of {len(names)}", "Gradients"], rows)
    print("Unsolved:", *(name for name in names if cost(name, solvers[0]) == math.inf))
    print("False:", *(name for name in names if ledger[name, f"{solvers[0]}, {starts}"]["false"]))


def run_small(problems: list[Constrained], tol: float | None, label: str, ledger: Ledger) -> None:
    """Solve each problem from each kind of start, with both solvers."""
    for problem in tqdm(problems, unit="problem"):
        solvers = {label: cgjax_solver(problem, tol), "SLSQP": slsqp_solver(problem)}
        for starts, seed in STARTS.items():
            x0 = problem.x0 if seed is None else problem.moved(MOVE, seed).x0
            for name, solve in solvers.items():
                if (problem.name, f"{name}, {starts}") not in ledger:
                    ledger[problem.name, f"{name}, {starts}"] = solve(x0)
        jax.clear_caches()
    names = [problem.name for problem in problems]
    for starts in STARTS:
        report("All", names, starts, [label, "SLSQP"], ledger)
        report("Held back from tuning", names[2::3], starts, [label, "SLSQP"], ledger)


def run_large(
    problems: list[Constrained], tol: float | None, label: str, ledger: Ledger, is_sparse: bool
) -> None:
    """Solve each problem from its standard start. No peer gives a least f to compare with."""
    for problem in tqdm(problems, unit="problem"):
        if (problem.name, label) not in ledger:
            try:
                record = cgjax_solver(problem, tol, is_sparse)(problem.x0)
                record["status"] = cgjax.Status(record["status"]).name
            except TypeError:  # asdex cannot read some operation.
                record = {"status": "Refused", "success": False, "false": False}
            ledger[problem.name, label] = record
    by_status = collections.defaultdict(list)
    for problem in problems:
        by_status[ledger[problem.name, label]["status"]].append(problem.name)
    rows = [[status, len(names), " ".join(names)] for status, names in by_status.items()]
    print_table(["Status", f"Of {len(problems)}", "Problems"], rows)
    held_back = [ledger[p.name, label]["success"] for p in problems[2::3]]
    print(f"Solved, of the {len(held_back)} held back from tuning: {sum(held_back)}")
    print("False:", *(p.name for p in problems if ledger[p.name, label]["false"]))


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="2,000 to 12,000 unknowns")
    parser.add_argument("--sparse", action="store_true", help="with that preconditioner")
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--no-tol", dest="tol", action="store_const", const=None)
    parser.add_argument("--quick", action="store_true", help="every tenth problem")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    step, label = 10 if given.quick else 1, f"cgjax with tol={given.tol}"
    if given.large:
        ledger = Ledger(f"constrained-{'sparse' if given.sparse else 'large'}", given.resume)
        run_large(cutest_constrained.large()[::step], given.tol, label, ledger, given.sparse)
    else:
        ledger = Ledger("constrained", given.resume)
        run_small(cutest_constrained.small()[::step], given.tol, label, ledger)


if __name__ == "__main__":
    main()
