"""False successes under constraints, on random problems whose solutions are known.

python -m benchmarks.stress_constrained [--seed N] [--count N] [--settings NAME ...] [--resume]
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import cgjax
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems import rough_constrained
from benchmarks.problems.rough_constrained import FAMILIES, Instance
from benchmarks.stress import MAX_CALLS, PRECISIONS

SETTINGS = ("L-BFGS", "bounds", "CG", "Newton-CG")
# A success is false if an entry of its offset from the solution exceeds this.
ERRORS = {"float64": 1e-5, "float32": 1e-2}


class Case(NamedTuple):
    """What one compiled solve is for."""

    precision: str
    setting: str


def batched_solver(case: Case) -> Callable[..., cgjax.Result]:
    """A function that solves a batch."""

    def solve(x0: jax.Array, p: Instance, index: jax.Array) -> cgjax.Result:
        constraints = [
            {"type": "eq", "fun": lambda x: rough_constrained.rows(x, p, index)[0]},
            {"type": "ineq", "fun": lambda x: rough_constrained.rows(x, p, index)[1:]},
        ]
        # These bounds are near the solution, so that they get in the way, but do not cut it off.
        bounded = {"bounds": (p.unit * (p.centre - 0.05), None)}
        keywords = bounded if case.setting == "bounds" else {"method": case.setting}
        return cgjax.minimize(
            rough_constrained.objective,
            x0,
            (p, index),
            constraints=constraints,
            maxfev=MAX_CALLS,
            **keywords,
        )

    return jax.jit(jax.vmap(solve, (0, 0, None)))


def stress(case: Case, seed: int, count: int) -> Iterator[tuple[str, dict[str, int]]]:
    """Solve `count` problems of each family. One without a solution must get the right status."""
    run = batched_solver(case)
    for index, (name, family) in enumerate(FAMILIES.items()):
        if case.setting == "bounds" and family.pull < 0:
            continue  # Bounds may give it a solution.
        rng = np.random.default_rng([seed, index])
        x0, p = rough_constrained.draw(rng, family, count, case.precision)
        with jax.enable_x64(case.precision == "float64"):
            result = jax.device_get(run(x0, p, index))
        error = np.abs(np.float64(result.x) / p.unit - p.centre).max(1)
        right = (error <= ERRORS[case.precision]) & family.has_solution
        wanted = cgjax.Status.INFEASIBLE if family.gap < 0 else cgjax.Status.UNBOUNDED
        solved = result.success & right if family.has_solution else result.status == wanted
        false = result.success & ~right
        yield name, {"solves": count, "false": int(false.sum()), "solved": int(solved.sum())}


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100, help="problems in each batch")
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    ledger, rows = Ledger(f"stress-constrained-{given.seed}-{given.count}", given.resume), []
    cases = list(map(Case._make, itertools.product(PRECISIONS, given.settings)))
    for case in tqdm(cases, leave=False):
        if case not in ledger:
            ledger[case] = dict(stress(case, given.seed, given.count))
        batches = {name: ledger[case][name] for name in FAMILIES if name in ledger[case]}
        totals = [sum(b[key] for b in batches.values()) for key in ("solves", "solved", "false")]
        rows.append([*case, *totals, ", ".join(name for name, b in batches.items() if b["false"])])
    print_table(["Precision", "Setting", "Solves", "Solved", "False successes", "In"], rows)


if __name__ == "__main__":
    main()
