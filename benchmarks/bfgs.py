"""Dense BFGS beside SciPy's, on the two losses where a full matrix pays most.

python -m benchmarks.bfgs
"""

from typing import Any

import jax
import numpy as np
import scipy.optimize

import cgjax
from benchmarks.ledger import print_table
from benchmarks.problems.practice import Loss, logistic, physics_informed

STARTS = 6
LEVEL = 1e-9  # of the fall in f that SciPy achieves


def compare(name: str, loss: Loss) -> list[list[Any]]:
    """For each start, the lowest f after the calls in which SciPy comes within `LEVEL`."""
    joint = jax.jit(lambda x: jax.value_and_grad(loss.fun)(x, *loss.data))
    rows = []
    for seed in range(STARTS):
        x0, values = loss.start(seed, float), []

        def watched(x: np.ndarray, values: list[float] = values) -> tuple[float, np.ndarray]:
            value, g = joint(x)
            values.append(float(value))
            return values[-1], np.asarray(g)

        scipy.optimize.minimize(
            watched, x0, jac=True, method="BFGS", tol=0, options={"maxiter": 1200}
        )
        gaps = np.minimum.accumulate(values) - min(values)
        calls = int(np.argmax(gaps <= LEVEL * gaps[0])) + 1
        ours = [
            cgjax.minimize(loss.fun, x0, loss.data, method=method, tol=0, maxfev=calls).fun
            for method in ("BFGS", "L-BFGS")
        ]
        rows.append([name, seed, calls, *(f"{f:.12g}" for f in (values[calls - 1], *ours))])
    return rows


def main() -> None:
    """Run the benchmark."""
    jax.config.update("jax_enable_x64", True)
    rows = [row for make in (logistic, physics_informed) for row in compare(make.__name__, make())]
    print_table(["Loss", "Start", "Calls", "f, SciPy's BFGS", "f, BFGS", "f, L-BFGS"], rows)


if __name__ == "__main__":
    main()
