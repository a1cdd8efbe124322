"""False successes on rough problems, judged in float64 by code that the solver does not share.

python -m benchmarks.stress [--seed N] [--count N] [--size N] [--against CHECKOUT] [--resume]

A callback records the iterates, and keeps a solve from being one kernel. --unwatched leaves it out.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.ledger import Ledger, print_table
from benchmarks.practice import imported_from
from benchmarks.problems import rough
from benchmarks.problems.rough import FAMILIES, VARIANTS, Family, Instance

METHODS = ("L-BFGS", "CG", "BFGS", "Newton-CG")
PRECISIONS = ("float64", "float32")
SETTINGS = ("free", "tol", "bounds", "l1", "sphere")
MAX_CALLS = 3000
# The settings, in a problem's own units.
TOL, LOWER, UPPER, L1_WEIGHT = 1e-3, 0.08, 1e4, 0.5
# A change in f is clear if it exceeds these multiples of its rounding and of its noise.
ROUNDINGS, NOISES = 300, 30
ROUNDINGS_OF_X = 9
# The moves that are tried from a result, in rising order, as fractions of an unknown.
MOVES = {"float32": (1e-3, 3e-3, 1e-2), "float64": (1e-5, 1e-4, 1e-3, 3e-3, 1e-2)}


class Case(NamedTuple):
    """What one compiled solve is for."""

    method: str
    precision: str
    setting: str
    watched: bool = True


class Verdicts(NamedTuple):
    """For each solve of a batch."""

    success: np.ndarray
    risen: np.ndarray  # the result is clearly above the start or another iterate
    improvable: np.ndarray  # a small move of one unknown clearly lowers f, or `tol` is not met
    calls: np.ndarray
    variant: np.ndarray

    @property
    def false(self) -> np.ndarray:
        """Whether it is a false success."""
        return self.success & (self.risen | self.improvable)


def batched_solver(cgjax: ModuleType, case: Case) -> Callable[..., tuple[Any, np.ndarray]]:
    """A function that solves a batch, and returns its results and all of its iterates."""
    iterates: list[np.ndarray] = []

    def record(bits: np.ndarray) -> np.ndarray:
        iterates.append(np.array(bits).reshape(len(bits), -1).view(case.precision))
        return np.zeros(len(bits), bool)

    def watch(x: jax.Array) -> jax.Array:
        # The host's thread does not see `enable_x64`, and would round float64 to float32.
        bits, no = jax.lax.bitcast_convert_type(x, np.uint32), jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(record, no, bits, vmap_method="broadcast_all")

    def solve(x0: jax.Array, p: Instance, index: jax.Array) -> Any:
        keywords = {
            "free": {},
            "tol": {"tol": TOL * p.scale / p.unit},
            "bounds": {"bounds": (LOWER * p.unit, UPPER * p.unit)},
            "l1": {"l1": L1_WEIGHT * p.scale / p.unit},
            "sphere": {"manifold": cgjax.manifolds.Sphere()},
        }[case.setting]
        keywords |= {
            "method": case.method,
            "maxfev": MAX_CALLS,
            "callback": watch if case.watched else None,
        }
        return cgjax.minimize(rough.objective, x0, (p, index), **keywords)

    compiled = jax.jit(jax.vmap(solve, (0, 0, None)))

    def run(starts: np.ndarray, p: Instance, index: int) -> tuple[Any, np.ndarray]:
        iterates[:] = [starts]
        with jax.enable_x64(case.precision == "float64"):
            result = jax.device_get(compiled(starts, p, index))
        return result, np.array(iterates, float)

    return run


def judge(
    case: Case, family: Family, p: Instance, result: Any, iterates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each result has risen, and whether it can be improved."""
    p = Instance._make(np.asarray(field, float) for field in p)
    x, unit, eps = np.asarray(result.x, float), p.unit[:, None], np.finfo(case.precision).eps

    def f(x: np.ndarray) -> np.ndarray:
        penalty = L1_WEIGHT * p.scale * np.abs(x / unit).sum(-1) if case.setting == "l1" else 0
        return np.nan_to_num(rough.exact(family, x, p) + penalty, nan=np.inf, posinf=np.inf)

    def feasible(x: np.ndarray) -> np.ndarray:
        if case.setting == "sphere":
            return x / np.linalg.norm(x, axis=-1, keepdims=True)
        return np.clip(x, LOWER * unit, UPPER * unit) if case.setting == "bounds" else x

    def moved(fraction: float) -> np.ndarray:
        """f after a move of each unknown in turn, either way."""
        steps = np.eye(x.shape[1])[:, None, :] * fraction * np.maximum(np.abs(x), 0.1 * unit)
        return f(feasible(x + np.concatenate([steps, -steps])))

    # Terms of order 1 cancel in several landscapes, so their rounding counts too.
    value = f(x)
    terms = ROUNDINGS * (np.abs(value) + p.scale * (1 + np.abs(p.offset)))
    error = eps * terms + NOISES * p.scale * (p.noise + eps * p.cancelled)
    with np.errstate(invalid="ignore"):
        # On an edge or in a cusp, the last bits of x decide the value.
        rounded = np.min([moved(k * eps / 2) for k in range(ROUNDINGS_OF_X)], (0, 1))
        risen = f(iterates).min(0) < rounded - error
        if case.setting == "tol":
            tol, shortest = TOL * p.scale / p.unit, MOVES[case.precision][0]
            fall = 2 * tol * shortest * np.maximum(np.abs(x), 0.1 * unit).max(-1)
            flat = moved(shortest).min(0) >= value - fall - error
            return risen, ~(flat & (np.abs(result.jac).max(-1) <= 1.001 * tol))
        rays = np.array([moved(fraction) for fraction in MOVES[case.precision]])
        # A lower point beyond a hill belongs to another local minimum.
        beyond_hill = np.logical_or.accumulate(rays > value + np.finfo(float).eps * terms)
        return risen, ~(beyond_hill | (rays >= value - error)).all((0, 1))


def stress(
    cgjax: ModuleType, case: Case, seed: int, count: int, size: int
) -> Iterator[tuple[str, Verdicts]]:
    """Solve `count` problems of each family."""
    run = batched_solver(cgjax, case)
    for index, (name, family) in enumerate(FAMILIES.items()):
        rng = np.random.default_rng([seed, index])
        starts, p, variant = rough.draw(rng, family, count, size, case.precision)
        if case.setting == "sphere":
            starts /= np.linalg.norm(starts, axis=-1, keepdims=True)
            p = p._replace(unit=np.ones_like(p.unit))
        result, iterates = run(starts, p, index)
        risen, improvable = judge(case, family, p, result, iterates)
        yield name, Verdicts(result.success, risen, improvable, result.njev, variant)


def summary(name: str, case: Case, verdicts: Verdicts) -> dict[str, int]:
    """The counts of one batch. Only free problems without noise are sure to be smooth."""
    smooth = verdicts.variant != VARIANTS.index("noisy")
    smooth &= FAMILIES[name].smooth and case.setting == "free"
    solved = verdicts.success & ~verdicts.false
    counts = {"solves": smooth | True, "false": verdicts.false, "risen": verdicts.risen}
    counts |= {"solved": solved, "smooth": smooth, "smooth solved": smooth & solved}
    return {key: int(marks.sum()) for key, marks in (counts | {"calls": verdicts.calls}).items()}


def report(title: str, groups: dict[str, list[dict[str, int]]]) -> None:
    """Print the totals of each group of batches."""
    rows = []
    for label, batches in groups.items():
        n = {key: sum(batch[key] for batch in batches) for key in batches[0]}
        smooth = f"{n['smooth solved'] / n['smooth']:.1%}" if n["smooth"] else "–"
        solved, calls = f"{n['solved'] / n['solves']:.1%}", n["calls"] // n["solves"]
        rows.append([label, n["solves"], n["false"], n["risen"], solved, smooth, calls])
    header = ["Solves", "False successes", "Risen", "Solved", "Smooth solved", "Mean calls"]
    print_table([title, *header], rows)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=140, help="problems in each batch")
    parser.add_argument("--size", type=int, default=6, help="unknowns, a multiple of 3")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--precisions", nargs="+", default=PRECISIONS, choices=PRECISIONS)
    parser.add_argument("--settings", nargs="+", default=SETTINGS, choices=SETTINGS)
    parser.add_argument("--against", metavar="CHECKOUT", help="run the cgjax in this folder")
    parser.add_argument("--unwatched", action="store_true", help="compare with the start alone")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    cgjax, label = imported_from(given.against), "theirs" if given.against else "ours"
    ledger = Ledger(f"stress-{label}-{given.seed}-{given.count}-{given.size}", given.resume)
    cases = list(
        map(
            Case._make,
            itertools.product(
                given.methods, given.precisions, given.settings, [not given.unwatched]
            ),
        )
    )
    cases = [case for case in cases if (case.method, case.setting) != ("Newton-CG", "l1")]
    for case in tqdm(cases, leave=False):
        if (str(case), label) not in ledger:
            batches = stress(cgjax, case, given.seed, given.count, given.size)
            ledger[str(case), label] = {name: summary(name, case, v) for name, v in batches}

    batches = [(c, name, ledger[str(c), label][name]) for c in cases for name in FAMILIES]
    report("Family", {name: [b for _, own, b in batches if own == name] for name in FAMILIES})
    for field, values in zip(Case._fields[:3], zip(*cases, strict=True), strict=False):
        groups = {v: [b for c, _, b in batches if getattr(c, field) == v] for v in values}
        report(field.capitalize(), groups | {"All": [b for _, _, b in batches]})


if __name__ == "__main__":
    main()
