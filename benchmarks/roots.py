"""The default `cgjax.root` beside SciPy's df-sane and krylov, in calls until ‖F‖∞ ≤ 1e-6."""

import argparse
import contextlib
import json
import math
import statistics
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
from matplotlib.figure import Figure
from tqdm import tqdm

import cgjax
from benchmarks.problems.systems import System, large_systems
from benchmarks.profiles import plot_profiles

TOL, MAX_CALLS = 1e-6, 20_000
HERE = Path(__file__).parent
# SciPy's own tests are off, so that every solver is stopped by the same one.
PEERS = {
    "df-sane": {"fatol": 0, "ftol": 0, "maxfev": MAX_CALLS},
    "krylov": {"fatol": 0, "maxiter": MAX_CALLS},
}


class _Finished(Exception):
    """Ends a SciPy solve from inside its function."""


def cgjax_calls(system: System) -> float:
    """The calls made, or inf for a failure. The residual is checked afresh."""
    result = cgjax.root(system.field, system.x0, tol=TOL, maxfev=MAX_CALLS)
    solved = result.success and np.abs(jax.jit(system.field)(result.x)).max() <= TOL
    return int(result.nfev) if solved else math.inf


def scipy_calls(system: System, method: str) -> float:
    """The calls up to the first that meets the tolerance, or inf if none does."""
    field, calls, solved = jax.jit(system.field), 0, False

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal calls, solved
        residual = np.array(field(x))
        calls, solved = calls + 1, np.abs(residual).max() <= TOL
        if solved or calls >= MAX_CALLS:
            raise _Finished
        return residual

    # krylov raises where its linear solve breaks down, which is a failure like any other.
    with contextlib.suppress(_Finished, ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scipy.optimize.root(counted, np.array(system.x0), method=method, options=PEERS[method])
    return calls if solved else math.inf


def report(names: list[str], costs: dict[str, list[float]]) -> None:
    """Print the calls, and the geometric mean of ours over each peer's."""
    print(f"{'calls (inf: failed)':26}" + "".join(f"{solver:>9}" for solver in costs))
    for name, *row in zip(names, *costs.values(), strict=True):
        print(f"{name:26}" + "".join(f"{calls:9.0f}" for calls in row))
    print(f"{'solved':26}" + "".join(f"{np.isfinite(c).sum():9}" for c in costs.values()))
    for peer in PEERS:
        pairs = list(zip(costs["cgjax"], costs[peer], strict=True))
        ratios = [ours / theirs for ours, theirs in pairs if math.isfinite(ours + theirs)]
        missed = sum(math.isinf(ours) and math.isfinite(theirs) for ours, theirs in pairs)
        print(
            f"cgjax makes {statistics.geometric_mean(ratios):.2f} times the calls of {peer} on the "
            f"{len(ratios)} that both solve, and misses {missed} that it solves."
        )


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.roots", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="five systems, and no picture")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    systems = large_systems()[:: 7 if quick else 1]
    costs: dict[str, list[float]] = {solver: [] for solver in ("cgjax", *PEERS)}
    for system in tqdm(systems, leave=False, disable=None):
        costs["cgjax"].append(cgjax_calls(system))
        for peer in PEERS:
            costs[peer].append(scipy_calls(system, peer))
    report([system.name for system in systems], costs)
    if not quick:
        (HERE / "results").mkdir(exist_ok=True)
        (HERE / "results" / "roots.json").write_text(json.dumps(costs))
        figure = Figure(figsize=(4.8, 3.6), layout="constrained")
        plot_profiles({**costs}, figure.subplots(), f"Calls on {len(systems)} systems")
        figure.savefig(HERE.parent / "docs" / "images" / "roots.png", dpi=80)


if __name__ == "__main__":
    main()
