"""False successes of `least_squares` on the rough systems, judged in float64 by NumPy.

python -m benchmarks.stress_fits [--seed N] [--count N] [--size N] [--resume]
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
from benchmarks.problems import rough_systems
from benchmarks.problems.rough_systems import FAMILIES, Family, Instance
from benchmarks.stress import MAX_CALLS, MOVES, NOISES, PRECISIONS, ROUNDINGS

SETTINGS = ("free", "bounds", "cauchy", "matrix-free")
# Each unknown has a second residual, which pulls it towards its start with this weight.
PULLS = (0.0, 0.1)


class Case(NamedTuple):
    """What one compiled solve is for."""

    precision: str
    setting: str


def lower_bounds(p: Instance) -> Any:
    """Bounds that cut off the roots of about half the systems."""
    return (p.centre + p.gap - 0.03) * p.unit


def batched_solver(case: Case) -> Callable[..., cgjax.Result]:
    """A function that solves a batch."""

    def solve(x0: jax.Array, p: Instance, pull: jax.Array, index: jax.Array) -> cgjax.Result:
        def residuals(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return rough_systems.residual(x, p, index), pull * p.scale * (x - x0) / p.unit

        keywords = {
            "free": {},
            "bounds": {"bounds": (lower_bounds(p), None)},
            "cauchy": {"loss": "cauchy", "f_scale": p.scale.max()},
            "matrix-free": {"preconditioner": lambda x, g: g * (p.unit / p.scale) ** 2},
        }[case.setting]
        return cgjax.least_squares(residuals, x0, maxfev=MAX_CALLS, **keywords)

    return jax.jit(jax.vmap(solve, (0, 0, 0, None)))


def is_wrong(case: Case, family: Family, p: Instance, pull: Any, x0: Any, x: Any) -> np.ndarray:
    """Whether each x is clearly above its start, or above a small move of one unknown."""
    p, eps = Instance._make(np.float64(field) for field in p), np.finfo(case.precision).eps

    def terms(x: np.ndarray, shift: Any = 0) -> np.ndarray:
        z = rough_systems.argument(np, x, p) + eps / 8 * p.centre + shift
        squares = np.array([family.curve(np, z, p), pull * (x - x0) / p.unit]) * p.scale
        squares, unit = squares**2, p.scale.max(-1, keepdims=True) ** 2
        squares = unit * np.log1p(squares / unit) if case.setting == "cauchy" else squares
        return np.nan_to_num(squares.sum(0), nan=np.inf, posinf=np.inf)

    def moved(fraction: float) -> np.ndarray:
        steps = np.eye(x.shape[1])[:, None, :] * fraction * np.maximum(np.abs(x), 0.1 * p.unit)
        points = x + np.concatenate([steps, -steps])
        points = np.maximum(points, lower_bounds(p)) if case.setting == "bounds" else points
        return terms(points).sum(-1)

    rounding = eps * (np.abs(x / p.unit) + np.abs(p.centre) + p.cancelled + 1).max(
        -1, keepdims=True
    )
    value = terms(x).sum(-1)
    noise = np.maximum(*(np.abs(terms(x, side * rounding) - terms(x)) for side in (-1, 1))).sum(-1)
    # A cost near the smallest number has no gradient to follow.
    error = ROUNDINGS * eps * value + NOISES * noise + np.finfo(case.precision).tiny ** 0.6
    rays = np.array([moved(fraction) for fraction in MOVES[case.precision]])
    beyond_hill = np.logical_or.accumulate(rays > value * (1 + ROUNDINGS * np.finfo(float).eps))
    improvable = (~beyond_hill & (rays < value - error)).any((0, 1))
    return improvable | (value > terms(x0).sum(-1) + error)


def stress(case: Case, seed: int, count: int, size: int) -> Iterator[tuple[str, dict[str, int]]]:
    """Solve `count` systems of each family."""
    run = batched_solver(case)
    for index, (name, family) in enumerate(FAMILIES.items()):
        rng = np.random.default_rng([seed, index])
        x0, p, _ = rough_systems.draw(rng, count, size, case.precision)
        if case.precision == "float32":  # The cost squares the scale, and must stay in range.
            x0, p = x0 * p.unit**-0.75, p._replace(unit=p.unit**0.25, scale=p.scale**0.25)
        pull = rng.choice(PULLS, (count, 1)).astype(case.precision)
        with jax.enable_x64(case.precision == "float64"):
            result = jax.device_get(run(x0, p, pull, index))
        with np.errstate(all="ignore"):
            wrong = is_wrong(case, family, p, *map(np.float64, (pull, x0, result.x)))
        false, solved = result.success & wrong, result.success & ~wrong
        yield name, {"solves": count, "false": int(false.sum()), "solved": int(solved.sum())}


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=96, help="systems in each batch")
    parser.add_argument("--size", type=int, default=3, help="unknowns")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    ledger, rows = Ledger(f"stress-fits-{given.seed}-{given.count}-{given.size}", given.resume), []
    for case in tqdm(list(map(Case._make, itertools.product(PRECISIONS, SETTINGS))), leave=False):
        if case not in ledger:
            ledger[case] = dict(stress(case, given.seed, given.count, given.size))
        batches = [ledger[case][name] for name in FAMILIES]
        totals = [sum(batch[key] for batch in batches) for key in ("solves", "solved", "false")]
        rows.append(
            [*case, *totals, ", ".join(name for name in FAMILIES if ledger[case][name]["false"])]
        )
    print_table(["Precision", "Setting", "Solves", "Solved", "False successes", "In"], rows)


if __name__ == "__main__":
    main()
