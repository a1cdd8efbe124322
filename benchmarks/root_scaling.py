"""How `cgjax.root` grows with the mesh: Bratu's problem in two dimensions, preconditioned.

python -m benchmarks.root_scaling
"""

import time
from typing import Any

import jax
import jax.numpy as jnp

import cgjax
from benchmarks.ledger import print_table

SIDES = (319, 1023)  # 0.1 and 1 million unknowns, at sizes that suit the sine transform
STRENGTH, TOL = 6.0, 1e-6


def bratu(u: jax.Array) -> jax.Array:
    """−Δu − λeᵘ on the unit square, with u = 0 on its edge."""
    p = jnp.pad(u, 1)
    neighbours = p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]
    return (4 * u - neighbours) * (len(u) + 1) ** 2 - STRENGTH * jnp.exp(u)


def sine_transform(r: jax.Array) -> jax.Array:
    """Along both axes. Done twice, it multiplies by ((side + 1)/2)²."""
    for _ in range(2):
        r = jnp.fft.rfft(jnp.pad(r, ((0, 0), (1, len(r) + 1)))).imag[:, 1:-1].T
    return r


def inverse_laplacian(u: jax.Array, r: jax.Array) -> jax.Array:
    """(−Δ)⁻¹r."""
    cells = len(r) + 1
    eigenvalues = (2 * cells * jnp.sin(jnp.pi * jnp.arange(1, cells) / (2 * cells))) ** 2
    return sine_transform(sine_transform(r) / (eigenvalues[:, None] + eigenvalues)) * 4 / cells**2


def least_seconds(compiled: Any, u: jax.Array) -> tuple[float, float]:
    """The least of five runs, by the clock and in CPU time."""
    runs = []
    for _ in range(5):
        clock, cpu = time.perf_counter(), time.process_time()
        jax.block_until_ready(compiled(u))
        runs.append((time.perf_counter() - clock, time.process_time() - cpu))
    return min(run[0] for run in runs), min(run[1] for run in runs)


def measure(side: int) -> list[Any]:
    """One row of the table. The job itself is a call of the residual and of the preconditioner."""
    u = jnp.zeros((side, side))
    solve = jax.jit(lambda u: cgjax.root(bratu, u, tol=TOL, preconditioner=inverse_laplacian))
    solve = solve.lower(u).compile()
    bare = jax.jit(lambda u: inverse_laplacian(u, bratu(u))).lower(u).compile()
    result, memory = solve(u), solve.memory_analysis().temp_size_in_bytes
    if not result.success:
        raise RuntimeError(result.message)
    (clock, cpu), bare_cpu = least_seconds(solve, u), least_seconds(bare, u)[1]
    sizes = f"{memory / 1e6:.0f}", f"{memory / u.nbytes:.0f}"
    times = f"{clock:.2f}", f"{cpu:.2f}", f"{int(result.nfev) * bare_cpu:.2f}"
    return [f"{u.size:,}", int(result.nfev), *sizes, *times]


def main() -> None:
    """Run the benchmark."""
    jax.config.update("jax_enable_x64", True)
    header = ["Unknowns", "Calls", "Working memory, MB", "In vectors", "Time, s", "CPU, s"]
    print_table([*header, "CPU of as many bare calls, s"], list(map(measure, SIDES)))


if __name__ == "__main__":
    main()
