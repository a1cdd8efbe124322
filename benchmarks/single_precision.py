"""The default solve in float32 on CUTEst, with each success checked in float64.

python -m benchmarks.single_precision [--quick]
"""

import argparse
import collections
import math
import multiprocessing
from typing import Any

import jax
import numpy as np
import scipy.optimize
from tqdm import tqdm

import cgjax
from benchmarks.contenders import BUDGET, compiled
from benchmarks.ledger import print_table
from benchmarks.problems import cutest

EPS = float(np.finfo(np.float32).eps)


def solve_all(names: list[str]) -> dict[str, tuple[int, np.ndarray]]:
    """Statuses and points. Runs in a process of its own, where the problems are float32."""
    sources, ends = cutest.unconstrained(), {}
    jax.config.update("jax_enable_x64", False)
    for name in tqdm(names, unit="problem", desc="float32"):
        problem = cutest.as_problem(sources[name])
        result = cgjax.minimize(problem.fun, problem.x0, maxfev=BUDGET)
        ends[name] = int(result.status), np.array(result.x, np.float64)
    return ends


def check(problem: cutest.Problem, x: np.ndarray) -> dict[str, Any]:
    """How far x is from stationary in float64, and how much lower L-BFGS-B gets from it."""

    def joint(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(problem.fun)[1](x)
        return float(value), np.array(gradient)

    value, gradient = joint(x)
    size = np.maximum(np.abs(x), 0.1 * np.minimum(np.abs(problem.x0) + (problem.x0 == 0), 1))
    signs = np.random.default_rng(0).choice([-1, 1], (4, *x.shape))
    rounded = [joint(x + EPS * size * sign) for sign in signs]
    rounding_of_gradient = max(np.abs(g - gradient).max() for _, g in rounded)
    rounding_of_value = max(abs(f - value) for f, _ in rounded)
    options = {"maxfun": 2000, "ftol": 0, "gtol": 0, "maxcor": 30}
    lowest = scipy.optimize.minimize(joint, x, jac=True, method="L-BFGS-B", options=options).fun
    largest = np.abs(gradient).max()
    return {
        "stationary": largest <= max(1000 * rounding_of_gradient, 1e-30),
        "improvable": value - lowest > 1e-3 * abs(value) + 1e-6 + 1000 * rounding_of_value,
        "row": [f"{largest:.1e}", f"{value:.6g}", f"{lowest:.6g}"],
    }


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="every tenth problem of n ≤ 1000")
    parser.add_argument("--largest", type=int, default=math.inf, help="the most unknowns")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    sources = cutest.unconstrained()
    names = cutest.select(sources, given.quick, given.largest)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        ends = pool.apply(solve_all, (names,))

    statuses = collections.Counter(cgjax.Status(status).name for status, _ in ends.values())
    print_table(["Status", f"Problems, of {len(names)}"], statuses.most_common())
    successes = [name for name in names if ends[name][0] == cgjax.Status.CONVERGED]
    checks = {
        name: check(cutest.as_problem(sources[name]), ends[name][1])
        for name in tqdm(successes, unit="problem", desc="float64")
    }
    print_table(
        ["Doubtful success", "Stationary to float32", "‖g‖∞", "f", "f after float64 descent"],
        [
            [name, found["stationary"], *found["row"]]
            for name, found in checks.items()
            if found["improvable"] or not found["stationary"]
        ],
    )


if __name__ == "__main__":
    main()
