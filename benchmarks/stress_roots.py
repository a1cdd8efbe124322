"""False successes of `root` on rough systems, judged in float64 by code that it does not share.

python -m benchmarks.stress_roots [--seed N] [--count N] [--sizes N ...] [--against CHECKOUT]
"""

import argparse
import itertools
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.ledger import Ledger, print_table
from benchmarks.practice import imported_from
from benchmarks.problems import rough_systems
from benchmarks.problems.rough_systems import FAMILIES, Family, Instance

SIZES = (1, 4, 40, 210)  # One for each sequence of stages, and a single equation.
PRECISIONS = ("float64", "float32")
SETTINGS = ("free", "tol")
SMALL = 30  # Systems with more unknowns are costly, so they get fewer solves and fewer calls.
TOL = 1e-4  # in units of the system's largest scale
# A success is false if z is farther from the root than this many roundings of the terms in z, or
# of their geometric mean with z's size at a multiple root.
ROUNDINGS, AT_MULTIPLE_ROOTS = 50, 10
FINEST = 2.5e-13  # `root` promises no more than a relative 1e-12, which is four such roundings.


class Case(NamedTuple):
    """What one compiled solve is for."""

    size: int
    precision: str
    setting: str


class Verdicts(NamedTuple):
    """For each solve of a batch."""

    success: np.ndarray
    right: np.ndarray  # the result is a root, or meets `tol`
    risen: np.ndarray  # it is no root, and its residual is clearly above that of the start
    calls: np.ndarray
    variant: np.ndarray

    @property
    def false(self) -> np.ndarray:
        """Whether it is a false success."""
        return self.success & ~self.right


def judge(
    case: Case, family: Family, p: Instance, starts: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each result is right, and whether it has risen."""
    p = Instance._make(np.asarray(field, float) for field in p)
    x, starts, eps = x.astype(float), starts.astype(float), float(np.finfo(case.precision).eps)
    z, size = rough_systems.argument(np, x, p), np.abs(x / p.unit).max(-1, keepdims=True)
    error = ROUNDINGS * (max(eps, FINEST) * size + eps * p.cancelled)

    def least(z: np.ndarray) -> np.ndarray:
        """The smallest residuals that the rounding of z could have given."""
        nearby = z + np.linspace(-1, 1, 201)[:, None, None] * error / 10
        nearby[0] = np.clip(0, nearby[0], nearby[-1])  # The grid may step over a steep root.
        return np.fmin.reduce(np.abs(p.scale * family.curve(np, nearby, p)))

    with np.errstate(all="ignore"):
        if case.setting == "tol":
            right = least(z) <= 1.01 * TOL * p.scale.max(-1, keepdims=True) + 4 * eps * p.scale
        else:
            wider = AT_MULTIPLE_ROOTS * np.sqrt(eps) * size if family.multiple else 0
            right = family.has_root & (np.abs(z) <= error + wider)
        at_start = p.scale * family.curve(np, rough_systems.argument(np, starts, p), p)
        risen = np.hypot.reduce(least(z), -1) > 1.01 * np.hypot.reduce(np.abs(at_start), -1)
    return right.all(-1), risen & ~right.all(-1)


def stress(
    cgjax: ModuleType, case: Case, seed: int, count: int, names: Iterable[str] = FAMILIES
) -> Iterator[tuple[str, Verdicts]]:
    """Solve `count` systems of each of these families."""

    def solve(x0: jax.Array, p: Instance, index: jax.Array) -> Any:
        tol = TOL * p.scale.max() if case.setting == "tol" else None
        calls = 3000 if case.size <= SMALL else 1000
        return cgjax.root(rough_systems.residual, x0, (p, index), tol=tol, maxfev=calls)

    compiled = jax.jit(jax.vmap(solve, (0, 0, None)))
    for name in names:
        index = list(FAMILIES).index(name)
        rng = np.random.default_rng([seed, index, case.size])
        starts, p, variant = rough_systems.draw(rng, count, case.size, case.precision)
        with jax.enable_x64(case.precision == "float64"):
            result = jax.device_get(compiled(starts, p, index))
        right, risen = judge(case, FAMILIES[name], p, starts, result.x)
        yield name, Verdicts(result.success, right, risen, result.nfev, variant)


def summary(name: str, case: Case, verdicts: Verdicts) -> dict[str, int]:
    """The counts of one batch. A root is missed if a solve without `tol` ends there and fails."""
    rooted = np.full_like(verdicts.success, FAMILIES[name].has_root)
    solved, missed = (rooted & verdicts.right & s for s in (verdicts.success, ~verdicts.success))
    counts = {"solves": rooted | True, "false": verdicts.false, "risen": verdicts.risen}
    counts |= {"rooted": rooted, "solved": solved, "missed": missed & (case.setting == "free")}
    return {key: int(a.sum()) for key, a in (counts | {"calls": solved * verdicts.calls}).items()}


def report(title: str, groups: dict[Any, list[dict[str, int]]]) -> None:
    """Print the totals of each group of batches."""
    rows = []
    for label, batches in groups.items():
        n = {key: sum(batch[key] for batch in batches) for key in batches[0]}
        solved = f"{n['solved'] / n['rooted']:.1%}" if n["rooted"] else "–"
        calls = n["calls"] // n["solved"] if n["solved"] else "–"
        rows.append([label, n["solves"], n["false"], n["risen"], solved, n["missed"], calls])
    header = ["Solves", "False successes", "Risen", "Roots solved", "Failed at the root"]
    print_table([title, *header, "Mean calls to solve"], rows)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=96, help="systems in a batch of small ones")
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--precisions", nargs="+", default=PRECISIONS, choices=PRECISIONS)
    parser.add_argument("--settings", nargs="+", default=SETTINGS, choices=SETTINGS)
    parser.add_argument("--against", metavar="CHECKOUT", help="run the cgjax in this folder")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    cgjax, label = imported_from(given.against), "theirs" if given.against else "ours"
    ledger = Ledger(f"stress-roots-{label}-{given.seed}-{given.count}", given.resume)
    cases = list(map(Case._make, itertools.product(given.sizes, given.precisions, given.settings)))
    for case in tqdm(cases, leave=False, disable=None):
        if (str(case), label) not in ledger:
            count = given.count if case.size <= SMALL else max(given.count // 16, 1)
            batches = stress(cgjax, case, given.seed, count)
            ledger[str(case), label] = {name: summary(name, case, v) for name, v in batches}

    rows = [(c, name, ledger[str(c), label][name]) for c in cases for name in FAMILIES]
    report("Family", {name: [b for _, own, b in rows if own == name] for name in FAMILIES})
    for field, values in zip(Case._fields, zip(*cases, strict=True), strict=True):
        groups = {v: [b for c, _, b in rows if getattr(c, field) == v] for v in values}
        report(field.capitalize(), groups | {"All": [b for _, _, b in rows]})


if __name__ == "__main__":
    main()
