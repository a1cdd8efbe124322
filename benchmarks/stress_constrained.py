"""False successes and false verdicts under constraints, on problems whose solutions are known.

python -m benchmarks.stress_constrained [--seed N] [--count N] [--settings NAME ...] [--sizes N ...]
    [--resume]

The rough problems have five unknowns, and are solved with each of the settings. The everyday
problems have data as people have them, and are solved with the defaults in each of the sizes.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import cgjax
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems import everyday_constrained, rough_constrained
from benchmarks.problems.rough_constrained import FAMILIES, Instance
from benchmarks.stress import MAX_CALLS, PRECISIONS
from cgjax import Status

SETTINGS, SIZES = ("L-BFGS", "bounds", "CG", "Newton-CG"), (2, 30, 300)
# A success is false if an entry of its offset from the solution exceeds this.
ERRORS = {"float64": 1e-5, "float32": 1e-2}
# It is also false if the multipliers are unique, and one is off by this fraction of the largest.
MULTIPLIER_ERROR = 0.1
# An everyday problem may take this many calls.
EVERYDAY_CALLS = 10_000
COLUMNS = {
    "solves": "Solves",
    "solved": "Solved",
    "false": "False successes",
    "misjudged": "False INFEASIBLE or UNBOUNDED",
}

Counts = dict[str, int]


class Case(NamedTuple):
    """What one compiled solve of the rough problems is for."""

    precision: str
    setting: str


def tally(result: cgjax.Result, right: np.ndarray, truth: Status = Status.CONVERGED) -> Counts:
    """Judge a batch. `right` marks the right answers, and `truth` is the right status."""
    verdict = np.isin(result.status, [Status.INFEASIBLE, Status.UNBOUNDED])
    solved = result.success & right if truth == Status.CONVERGED else result.status == truth
    return {
        "solves": len(right),
        "solved": int(solved.sum()),
        "false": int((result.success & ~solved).sum()),
        "misjudged": int((verdict & ~solved).sum()),
    }


def multipliers_agree(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Whether each solve of a batch has the right multipliers, for rows of one scale."""
    return np.abs(found - true).max(1) <= MULTIPLIER_ERROR * np.abs(true).max(1)


def batched_solver(case: Case) -> Callable[..., cgjax.Result]:
    """A function that solves a batch of rough problems."""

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


def stress(case: Case, seed: int, count: int) -> Iterator[tuple[str, Counts]]:
    """Solve `count` rough problems of each family. One without a solution must get its status."""
    run = batched_solver(case)
    for index, (name, family) in enumerate(FAMILIES.items()):
        if case.setting == "bounds" and family.pull < 0:
            continue  # Bounds may give it a solution.
        rng = np.random.default_rng([seed, index])
        x0, p = rough_constrained.draw(rng, family, count, case.precision)
        with jax.enable_x64(case.precision == "float64"):
            result = jax.device_get(run(x0, p, index))
        right = np.abs(np.float64(result.x) / p.unit - p.centre).max(1) <= ERRORS[case.precision]
        if family.pull > 0 and not family.second_row:
            found = np.column_stack(result.multipliers) * p.row_scales / p.value_scale[:, None]
            right &= multipliers_agree(found, p.multipliers)
        without = Status.INFEASIBLE if family.gap < 0 else Status.UNBOUNDED
        yield name, tally(result, right, Status.CONVERGED if family.has_solution else without)


def stress_everyday(name: str, precision: str, size: int, seed: int, count: int) -> Counts:
    """Solve `count` everyday problems of one family."""
    family = everyday_constrained.FAMILIES[name]

    def solve(x0: jax.Array, data: dict[str, Any]) -> cgjax.Result:
        return cgjax.minimize(
            family.fun,
            x0,
            (data,),
            bounds=(data["lower"], data.get("upper")) if "lower" in data else None,
            constraints={"type": family.kind, "fun": family.rows, "args": (data,)},
            maxfev=EVERYDAY_CALLS,
        )

    dice = everyday_constrained.Dice(np.random.default_rng([seed, size]), size, precision)
    x0, data, solution = everyday_constrained.draw(dice, family, count)
    with jax.enable_x64(precision == "float64"):
        result = jax.device_get(jax.jit(lambda *b: jax.lax.map(lambda p: solve(*p), b))(x0, data))
    errors = np.abs(result.x - solution.x) / solution.unit.reshape(count, -1)
    right = errors.max(1) <= ERRORS[precision]
    return tally(result, right & multipliers_agree(result.multipliers[0], solution.multipliers))


def _row(labels: list[str], batches: dict[str, Counts]) -> list[Any]:
    totals = [sum(batch[key] for batch in batches.values()) for key in COLUMNS]
    wrong = (name for name, batch in batches.items() if batch["false"] or batch["misjudged"])
    return [*labels, *totals, ", ".join(wrong)]


def run_rough(given: argparse.Namespace, ledger: Ledger) -> None:
    """Print the table of the rough problems."""
    rows, cases = [], list(map(Case._make, itertools.product(PRECISIONS, given.settings)))
    for case in tqdm(cases, leave=False):
        if case not in ledger:
            ledger[case] = dict(stress(case, given.seed, given.count))
        rows.append(_row([*case], {k: ledger[case][k] for k in FAMILIES if k in ledger[case]}))
    print_table(["Precision", "Setting", *COLUMNS.values(), "In"], rows)


def run_everyday(given: argparse.Namespace, ledger: Ledger) -> None:
    """Print the table of the everyday problems."""
    rows = []
    for name, family in tqdm(everyday_constrained.FAMILIES.items(), leave=False):
        batches = {}
        for precision, size in itertools.product(PRECISIONS, given.sizes):
            label = f"{precision}, {size} unknowns"
            if size in family.sizes:
                if (name, label) not in ledger:
                    ledger[name, label] = stress_everyday(
                        name, precision, size, given.seed, given.count
                    )
                    jax.clear_caches()
                batches[label] = ledger[name, label]
        rows.append(_row([name, "yes" if family.held_back else ""], batches))
    print_table(["Family", "Held back", *COLUMNS.values(), "In"], rows)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100, help="problems in each batch")
    parser.add_argument("--settings", nargs="*", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--sizes", nargs="*", type=int, choices=SIZES, default=SIZES)
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    ledger = Ledger(f"stress-constrained-{given.seed}-{given.count}", given.resume)
    run_rough(given, ledger)
    print()
    run_everyday(given, ledger)


if __name__ == "__main__":
    main()
