"""The default `cgjax.root` beside SciPy's and Optimistix's, in calls until ‖F‖∞ ≤ 1e-6."""

import argparse
import math
import statistics
from collections.abc import Sequence

import jax
from tqdm import tqdm

from benchmarks.ledger import Ledger, print_table
from benchmarks.problems import cutest_systems
from benchmarks.problems.systems import System, large_systems
from benchmarks.root_contenders import CONTENDERS, SCIPY, Record
from cgjax.api.profiles import plot_profiles

BEST = "The best of SciPy's on each"


def collection(name: str) -> list[System]:
    """The systems of one comparison."""
    if name == "large":
        return large_systems()
    systems = cutest_systems.square_systems()
    return systems if name == "cutest" else [cutest_systems.moved(system) for system in systems]


def cost(record: Record) -> float:
    """The calls, less SciPy's repeats of the first, or inf for a failure."""
    return record["calls"] - record.get("repeats", 0) if record["solved"] else math.inf


def calls_ratio(ours: Sequence[float], theirs: Sequence[float]) -> str:
    """The geometric mean over the systems that both solve."""
    ratios = [a / b for a, b in zip(ours, theirs, strict=True) if math.isfinite(a + b)]
    return f"{statistics.geometric_mean(ratios):.2f}" if ratios else ""


def report(names: list[str], costs: dict[str, list[float]]) -> None:
    """Print the calls on each system, then the summary."""
    rows = zip(names, *costs.values(), strict=True)
    print_table(
        ["System", *costs], [[n, *(c if c < math.inf else "" for c in row)] for n, *row in rows]
    )
    print()
    ours = costs.get("cgjax", [math.inf] * len(names))
    print_table(
        ["Solver", f"Solved, of {len(names)}", "cgjax's calls over its calls"],
        [[s, sum(map(math.isfinite, c)), calls_ratio(ours, c)] for s, c in costs.items()],
    )


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.roots", description=__doc__)
    parser.add_argument(
        "--systems",
        choices=("cutest", "moved", "large"),
        default="cutest",
        help="CUTEst's, the same from starts moved by 1%%, or 34 large ones",
    )
    parser.add_argument("--solvers", nargs="+", choices=CONTENDERS, metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="every tenth system")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    parser.add_argument("--again", action="store_true", help="keep them, apart from cgjax's")
    parser.add_argument("--plot", metavar="FILE", help="draw the performance profiles")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    systems = collection(given.systems)[:: 10 if given.quick else 1]
    names, solvers = [system.name for system in systems], given.solvers or list(CONTENDERS)
    ledger = Ledger(f"roots-{given.systems}", given.resume or given.again)
    for system in tqdm(systems, unit="system", disable=None):
        for solver in solvers:
            if (system.name, solver) not in ledger or (given.again and solver == "cgjax"):
                ledger[system.name, solver] = CONTENDERS[solver](system)

    rows = {solver: [ledger[name, solver] for name in names] for solver in solvers}
    costs = {solver: list(map(cost, rows[solver])) for solver in solvers}
    if set(SCIPY) <= set(solvers):
        costs[BEST] = list(map(min, *(costs[solver] for solver in SCIPY)))
    report(names, costs)
    if "cgjax" in rows:
        print(f"\nFalse successes: {sum(r['claimed'] and not r['solved'] for r in rows['cgjax'])}")
    if given.plot:
        from matplotlib import pyplot

        figure, ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")
        plot_profiles({s: costs[s] for s in solvers}, ax, f"Calls on {len(names)} systems")
        figure.savefig(given.plot, dpi=100)


if __name__ == "__main__":
    main()
