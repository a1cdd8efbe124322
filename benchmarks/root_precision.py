"""`cgjax.root` without a tolerance, in float64 and float32: how it ends, and how far off."""

import functools

import jax
import numpy as np
from tqdm import tqdm

import cgjax
from benchmarks.problems.systems import Field, large_systems


def _solve(fields: list[Field], x0: jax.Array, index: int) -> cgjax.Result:
    return cgjax.root(lambda x: jax.lax.switch(index, fields, x), x0)


def solve_all(x64: bool) -> dict[str, cgjax.Result]:
    """The results by system. Systems of one size share a compilation."""
    jax.config.update("jax_enable_x64", x64)
    systems, results = large_systems(), {}
    for size in tqdm(sorted({s.x0.size for s in systems}), leave=False, disable=None):
        group = [s for s in systems if s.x0.size == size]
        solve = jax.jit(functools.partial(_solve, [s.field for s in group]))
        results |= {s.name: jax.device_get(solve(s.x0, i)) for i, s in enumerate(group)}
    return results


def _describe(result: cgjax.Result) -> str:
    status = cgjax.Status(int(result.status)).name
    return f"{status:16}{int(result.nfev):6}{np.abs(result.fun).max():7.0e}  "


def main() -> None:
    """Print the status, calls and residual in each precision, and the gap between the answers."""
    double, single = solve_all(True), solve_all(False)
    print(f"{'':26}{'float64':31}{'float32':31}gap in x")
    for name, result in double.items():
        gap = np.abs(result.x - single[name].x).max()
        print(f"{name:26}{_describe(result)}{_describe(single[name])}{gap:.0e}")


if __name__ == "__main__":
    main()
