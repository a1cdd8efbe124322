"""`curve_fit` on data as people have them: false successes, wrong errors, and losses to SciPy.

python -m benchmarks.stress_curves [--seed N] [--count N] [--resume] [FAMILY ...]
"""

import argparse
import collections
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import cgjax
from benchmarks.curve_oracle import Oracle
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems import curves
from benchmarks.problems.curves import FAMILIES, HELD_BACK, STARTS, TUNED, Curve
from benchmarks.stress import PRECISIONS

COLUMNS = {
    "fits": "Fits",
    "solved": "Solved",
    "false": "False successes",
    "wrong_errors": "Wrong errors",
    "no_errors": "Solved without errors",
    "by_scipy": "Solved by SciPy",
    "lost": "Of those, lost",
}


class Case(NamedTuple):
    """A batch of fits. With `fix`, equal bounds hold one parameter of each curve."""

    family: str
    precision: str
    fix: bool


@functools.cache
def batched_fit(names: tuple[str, ...], fix: bool) -> Callable[..., Any]:
    """A function that fits a batch of any of these families, so that they compile as one."""
    models = [functools.partial(FAMILIES[name].predict, jnp) for name in names]

    def fit(curve: Curve, index: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        def model(x: jax.Array, *p: jax.Array) -> jax.Array:
            return jax.lax.switch(index, models, x, jnp.stack(p))

        sides = (jnp.where(curve.fixed, curve.start, end) for end in (-jnp.inf, jnp.inf))
        popt, pcov, result = cgjax.curve_fit(
            model,
            *curve[:2],
            curve.start,
            curve.sigma,
            bounds=tuple(sides) if fix else None,
            full_output=True,
        )
        return result.status, popt, pcov

    return jax.jit(lambda batch, index: jax.lax.map(lambda curve: fit(curve, index), batch))


def drawn(case: Case, seed: int, count: int) -> list[Curve]:
    """The curves of a batch, from each kind of start in turn. Large families get fewer."""
    family = FAMILIES[case.family]
    rng = np.random.default_rng([seed, list(FAMILIES).index(case.family), case.fix])
    starts = itertools.islice(itertools.cycle(STARTS), max(count // family.groups, len(STARTS)))
    return [curves.draw(rng, family, start, case.fix, case.precision) for start in starts]


def fitted(case: Case, batch: list[Curve]) -> Iterator[tuple[Any, Any, Any]]:
    """The status, `popt` and `pcov` of each curve."""
    family = FAMILIES[case.family]
    shape = family.size, family.groups
    names = tuple(name for name, other in FAMILIES.items() if (other.size, other.groups) == shape)
    stacked = jax.tree.map(lambda *fields: np.stack(fields), *batch)
    with jax.enable_x64(case.precision == "float64"):
        results = jax.device_get(batched_fit(names, case.fix)(stacked, names.index(case.family)))
    return zip(*results, strict=True)


def stress(case: Case, seed: int, count: int) -> dict[str, int]:
    """The counts of `COLUMNS` for a batch."""
    counts = collections.Counter(dict.fromkeys(COLUMNS, 0))
    batch = drawn(case, seed, count)
    for curve, (status, popt, pcov) in zip(batch, fitted(case, batch), strict=True):
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            oracle = Oracle(FAMILIES[case.family], curve, case.precision)
            verdict = oracle.judge(status == cgjax.Status.CONVERGED, popt, pcov)
            by_scipy = case.precision == "float64" and oracle.scipy_solves()
        found = {"fits": 1, "by_scipy": by_scipy, "lost": by_scipy and not verdict.solved}
        counts.update({key: int(value) for key, value in (found | verdict._asdict()).items()})
    return dict(counts)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(FAMILIES), metavar="FAMILY")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=300, help="curves in each batch")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    ledger, records = Ledger(f"stress-curves-{given.seed}-{given.count}", given.resume), {}
    cases = list(map(Case._make, itertools.product(given.names, PRECISIONS, (False, True))))
    for case in tqdm(cases, leave=False):
        if (key := (case.family, f"{case.precision}, fix={case.fix}")) not in ledger:
            ledger[key] = stress(case, given.seed, given.count)
        records[case] = ledger[key]
    groups = {name: [name] for name in given.names} | {"Tuned on": TUNED, "Held back": HELD_BACK}
    for precision in PRECISIONS:
        rows = []
        for title, names in groups.items():
            own = [r for c, r in records.items() if c.family in names and c.precision == precision]
            rows.append([title, *(sum(record[key] for record in own) for key in COLUMNS)])
        print_table([precision, *COLUMNS.values()], rows)


if __name__ == "__main__":
    main()
