"""Time for a batch of small constrained problems, beside a loop of SLSQP; and one large problem.

python -m benchmarks.constrained_scale [--quick]
"""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import cgjax
from benchmarks.ledger import print_table
from benchmarks.timing import seconds

START, TOLERANCE = np.array([1.0, 5.0, 5.0, 1.0]), 1e-6


def objective(x: jax.Array) -> jax.Array:
    """The objective of problem 71 of Hock and Schittkowski."""
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


def constraints(limits: Any) -> list[dict[str, Any]]:
    """Its constraints, whose limits are 40 and 25 in the original."""
    return [
        {"type": "eq", "fun": lambda x, limit: x @ x - limit, "args": (limits[0],)},
        {"type": "ineq", "fun": lambda x, limit: jnp.prod(x) - limit, "args": (limits[1],)},
    ]


def slsqp_loop() -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """A function that solves for each row of limits in turn, with jitted functions."""
    fun = jax.jit(jax.value_and_grad(objective))
    jitted = [
        c | {"fun": jax.jit(c["fun"]), "jac": jax.jit(jax.grad(c["fun"]))}
        for c in constraints([0, 0])
    ]

    def solve(limits: np.ndarray) -> Any:
        own = [c | {"args": (limit,)} for c, limit in zip(jitted, limits, strict=True)]
        return scipy.optimize.minimize(
            fun, START, (), "SLSQP", True, bounds=[(1, 5)] * 4, constraints=own, tol=TOLERANCE
        )

    def solve_all(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = list(map(solve, batch))
        return np.array([r.success for r in results]), np.array([r.fun for r in results])

    return solve_all


def many_small(count: int, rounds: int) -> None:
    """Each problem has limits of its own. It is solved if f is within 1e-5 of the lowest found."""
    batch = np.random.default_rng(0).uniform([35, 20], [45, 30], (count, 2))

    def batched(tol: float | None) -> Callable[..., Any]:
        def solve(limits: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = cgjax.minimize(
                objective, START, bounds=(1, 5), constraints=constraints(limits), tol=tol
            )
            return found.success, found.fun

        return jax.jit(jax.vmap(solve))

    solvers = {
        "cgjax": batched(TOLERANCE),
        "cgjax without tol": batched(None),
        "SLSQP": slsqp_loop(),
    }
    times, results = dict.fromkeys(solvers, math.inf), {}
    for name in [*solvers] * (rounds + 1):
        spent, found = seconds(solvers[name], batch)
        if name in results:  # The first run compiles.
            times[name] = min(times[name], spent)
        results[name] = found
    least = np.min([np.where(*found, np.inf) for found in results.values()], 0)
    solved = {name: np.sum(ok & (f <= least + 1e-5)) for name, (ok, f) in results.items()}
    rows = [[n, solved[n], f"{times[n]:.3f}", f"{times[n] / times['cgjax']:.1f}"] for n in solvers]
    print_table([f"{count:,} problems", "Solved", "Seconds", "Over cgjax"], rows)


def one_large(size: int) -> None:
    """Denoise a signal, with the slope between neighbours limited and the energy fixed."""
    rng = np.random.default_rng(0)
    signal = np.sin(np.arange(size) / 5) + 0.3 * rng.standard_normal(size)
    limits = [
        {"type": "eq", "fun": lambda x: jnp.mean(x**2) - 0.5},
        {"type": "ineq", "fun": lambda x: (0.3 - jnp.diff(x), 0.3 + jnp.diff(x))},
    ]

    def solve(y: jax.Array) -> cgjax.Result:
        return cgjax.minimize(lambda x: jnp.sum((x - y) ** 2), y, constraints=limits, tol=TOLERANCE)

    compiled = jax.jit(solve).lower(signal).compile()
    spent, result = seconds(compiled, signal)
    numbers = compiled.memory_analysis().temp_size_in_bytes / 8 / size
    row = [size, result.success, result.njev, f"{spent:.1f}", f"{numbers:.0f}"]
    print_table(["Unknowns", "Success", "Gradients", "Seconds", "Working memory / n"], [row])


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tenth of the size")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    many_small(100 if quick else 1000, 1 if quick else 3)
    for size in (10_000,) if quick else (10_000, 100_000):
        one_large(size)


if __name__ == "__main__":
    main()
