"""Calls and accuracy on small losses from practice, without `tol`, in both precisions.

python -m benchmarks.practice [--against CHECKOUT] [--tf32] [--resume] [LOSS ...]
"""

import argparse
import contextlib
import functools
import importlib
import statistics
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from benchmarks import tf32
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems.practice import LOSSES, Loss

STARTS = 4
PRECISIONS = ("float64", "float32")
FLAT = 1e-9  # a curvature this far below the greatest belongs to a direction that is left free


def imported_from(checkout: str | None) -> ModuleType:
    """cgjax, from another checkout if one is given."""
    if checkout is not None:
        sys.path.insert(0, checkout)
        for name in [name for name in sys.modules if name.partition(".")[0] == "cgjax"]:
            del sys.modules[name]
    return importlib.import_module("cgjax")


@functools.cache
def gradient_and_hessian(name: str) -> tuple[Loss, Any]:
    """The loss, and its derivatives in float64."""
    loss = LOSSES[name]()
    gradient = jax.grad(lambda x: loss.fun(x, *loss.args(float)))
    return loss, jax.jit(lambda x: jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True)(x)[::-1])


def measure(cgjax: ModuleType, name: str, precision: str) -> dict[str, Any]:
    """Solve from each start. The error in x is the length of Newton's step from it, over ‖x‖."""
    loss, derivatives = gradient_and_hessian(name)
    runs = []
    for seed in range(STARTS):
        with jax.enable_x64(precision == "float64"):
            result = cgjax.minimize(loss.fun, loss.start(seed, precision), loss.args(precision))
        x = np.asarray(result.x, float)
        g, hessian = derivatives(x)
        error = np.abs(np.linalg.lstsq(hessian, g, FLAT)[0]).max() / np.abs(x).max()
        runs.append((int(result.njev), bool(result.success), max(error, 1e-16)))
    calls, successes, errors = zip(*runs, strict=True)
    mean = statistics.geometric_mean
    return {"calls": mean(calls), "successes": sum(successes), "error": mean(errors)}


def report(ledger: Ledger, names: list[str], labels: list[str], precisions: Sequence[str]) -> None:
    """Print a table for each precision. Means are geometric."""
    columns = {"calls": "Calls", "successes": f"Successes of {STARTS}", "error": "Error in x"}
    formats = {"calls": ".0f", "successes": "d", "error": ".0e"}
    for precision in precisions:
        table = {n: [ledger[f"{n} {precision}", label] for label in labels] for n in names}
        table["All"] = [
            {
                key: (sum if key == "successes" else statistics.geometric_mean)(r[key] for r in own)
                for key in columns
            }
            for own in zip(*table.values(), strict=True)
        ]
        print_table(
            [precision, *(f"{title}, {label}" for title in columns.values() for label in labels)],
            [
                [name, *(format(record[key], formats[key]) for key in columns for record in row)]
                for name, row in table.items()
            ],
        )


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(LOSSES), metavar="LOSS")
    parser.add_argument("--against", metavar="CHECKOUT", help="also run the cgjax in this folder")
    parser.add_argument("--tf32", action="store_true", help="float32 with a GPU's default products")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    ledger = Ledger("practice-tf32" if given.tf32 else "practice", given.resume)
    precisions = ("float32",) if given.tf32 else PRECISIONS
    checkouts = {"ours": None} | ({"theirs": given.against} if given.against else {})
    with tf32.imitated() if given.tf32 else contextlib.nullcontext():
        for label, checkout in checkouts.items():
            cgjax = imported_from(checkout)
            for name in tqdm(given.names, desc=label, leave=False):
                for precision in precisions:
                    if (key := (f"{name} {precision}", label)) not in ledger:
                        ledger[key] = measure(cgjax, name, precision)
    report(ledger, given.names, list(checkouts), precisions)


if __name__ == "__main__":
    main()
