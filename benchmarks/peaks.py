"""Time to fit many noisy peaks, beside Optimistix and SciPy; and one large matrix-free fit.

python -m benchmarks.peaks [--quick]
"""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import cgjax
from benchmarks.ledger import print_table
from benchmarks.timing import seconds

X = np.linspace(-5, 5, 100)
P0 = np.array([1.5, 0.0, 1.0, 0.0])
# SciPy fits only this many of the curves, and its time is scaled up.
SCIPY_CURVES = 500


def peak(x: Any, height: Any, centre: Any, width: Any, base: Any, exp: Any = jnp.exp) -> Any:
    """A Gaussian on a constant."""
    return height * exp(-0.5 * ((x - centre) / width) ** 2) + base


def by_scipy(curves: np.ndarray, **tolerances: float) -> np.ndarray:
    """A loop of SciPy's `curve_fit`, on a NumPy model."""
    model = lambda x, *p: peak(x, *p, exp=np.exp)  # noqa: E731
    fits = (scipy.optimize.curve_fit(model, X, y, P0, **tolerances) for y in curves[:SCIPY_CURVES])
    return np.array([popt for popt, _ in fits])


def by_optimistix(y: jax.Array, tolerance: float) -> jax.Array:
    """Optimistix's Levenberg–Marquardt, which gives no covariance."""
    solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
    residuals = lambda p, y: peak(X, *p) - y  # noqa: E731
    return optimistix.least_squares(residuals, solver, jnp.asarray(P0), y, throw=False).value


def many_peaks(count: int, rounds: int) -> None:
    """The error is the largest distance from the minimiser, which Newton's step measures."""
    rng = np.random.default_rng(0)
    true = rng.uniform([1, -0.5, 0.7, -0.2], [2, 0.5, 1.3, 0.2], (count, 4))
    curves = peak(X, *true.T[:, :, None], exp=np.exp) + 0.05 * rng.standard_normal((count, len(X)))
    cost = lambda p, y: jnp.sum((peak(X, *p) - y) ** 2)  # noqa: E731
    newton = jax.vmap(lambda p, y: jnp.linalg.solve(jax.hessian(cost)(p, y), jax.grad(cost)(p, y)))
    ours = jax.jit(jax.vmap(lambda y: cgjax.curve_fit(peak, X, y, P0)))
    loose = jax.jit(jax.vmap(lambda y: cgjax.curve_fit(peak, X, y, P0, tol=1e-6)))
    theirs = jax.jit(jax.vmap(by_optimistix, (0, None)), static_argnums=1)
    solvers: dict[str, Callable[[], Any]] = {
        "cgjax": lambda: ours(curves)[0],
        "cgjax, tol=1e-6": lambda: loose(curves)[0],
        "Optimistix, 1e-8": lambda: theirs(curves, 1e-8),
        "SciPy, its defaults": lambda: by_scipy(curves),
        "SciPy, 1e-15": lambda: by_scipy(curves, ftol=1e-15, xtol=1e-15),
    }
    times, errors = dict.fromkeys(solvers, math.inf), {}
    for name in [*solvers] * (rounds + 1):
        spent, p = seconds(solvers[name])
        if name in errors:  # The first run compiles.
            times[name] = min(times[name], spent * count / len(p))
        errors[name] = np.abs(jax.jit(newton)(p, curves[: len(p)])).max()
    rows = [
        [name, f"{times[name]:.3f}", f"{times[name] / times['cgjax']:.1f}", f"{errors[name]:.0e}"]
        for name in solvers
    ]
    print_table([f"{count:,} peaks", "Seconds", "Over cgjax", "Error"], rows)


def large_fit(unknowns: int) -> None:
    """Ten nonlinear residuals for each unknown, each of which reads three unknowns."""
    rng, count = np.random.default_rng(0), 10 * unknowns
    indices, weights = rng.integers(unknowns, size=(3, count)), rng.normal(size=(3, count))
    true = rng.normal(size=unknowns) / 2

    def residuals(x: jax.Array, indices: jax.Array, weights: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sinh(jnp.sum(weights * x[indices], 0) / 2) - y

    data = indices, weights, residuals(true, indices, weights, 0.01 * rng.normal(size=count))
    solve = jax.jit(lambda data: cgjax.least_squares(residuals, jnp.zeros(unknowns), data))
    compiled = solve.lower(data).compile()
    spent, result = seconds(compiled, data)
    numbers = compiled.memory_analysis().temp_size_in_bytes / 8 / (count + unknowns)
    counts = result.success, result.njev, result.nhev
    header = ["Residuals", "Unknowns", "Success", "Jacobians", "Products", "Seconds"]
    row = [count, unknowns, *counts, f"{spent:.1f}", f"{numbers:.1f}"]
    print_table([*header, "Working memory / (m + n)"], [row])


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tenth of the size")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    many_peaks(1000 if quick else 10_000, 1 if quick else 3)
    for unknowns in (10_000,) if quick else (10_000, 100_000):
        large_fit(unknowns)


if __name__ == "__main__":
    main()
