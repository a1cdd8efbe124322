"""The timed rows of `benchmarks.accelerator`. All solvers stop at the same norm of the gradient."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cgjax
from benchmarks.jax_peers import largest, optax_loop
from benchmarks.problems import workloads
from benchmarks.problems.workloads import Workload
from cgjax.xla import switches

TOLERANCES = {"float32": 1e-2, "float64": 1e-5}
MAXITER = 300
# After its first call, a solver is called this many times, or until it has used this many seconds.
TURNS, SECONDS_EACH = 10, 2.0

SOLVERS = ("cgjax", "cgjax without workarounds", "optax.lbfgs")

Solve = Callable[[Any, Any], jax.Array]  # It takes the start and the data of a whole workload.


def _multistart(workload: Workload, tol: float) -> Solve:
    return lambda x0s, data: (
        cgjax.multistart(workload.fun, x0s, (data,), tol=tol, maxiter=MAXITER).all.x
    )


def _minimize(workload: Workload, tol: float) -> Solve:
    return lambda x0, data: cgjax.minimize(workload.fun, x0, (data,), tol=tol, maxiter=MAXITER).x


def _curve_fits(workload: Workload, tol: float) -> Solve:
    def fit(p0: jax.Array, y: jax.Array) -> jax.Array:
        model, times = workloads.two_exponentials, jnp.asarray(workloads.TIMES)
        # The cost of a fit is half the sum of squares, and so is its gradient.
        return cgjax.curve_fit(model, times, y, p0, tol=tol / 2, maxiter=MAXITER)[0]

    return jax.jit(workload.over_batch(fit))


def _optax(workload: Workload, tol: float) -> Solve:
    def solve(x0: jax.Array, data: Any) -> jax.Array:
        return optax_loop(lambda x: workload.fun(x, data), x0, tol, MAXITER)

    return jax.jit(workload.over_batch(solve))


# Each workload, with the way in which a user of cgjax would solve it.
WORKLOADS = {
    "4096 starts": (functools.partial(workloads.multistart, 4096), _multistart),
    "a million unknowns": (workloads.million, _minimize),
    "4096 fits": (functools.partial(workloads.fits, 4096), _curve_fits),
}


def measure(name: str, solver: str, precision: str) -> dict[str, Any]:
    """The seconds of the first call, which compiles, and of the fastest later one."""
    make, ours = WORKLOADS[name]
    workload, tol = make(), TOLERANCES[precision]
    solve = (_optax if solver == "optax.lbfgs" else ours)(workload, tol)
    off = switches.WORKAROUNDS if solver == "cgjax without workarounds" else ()
    times: list[float] = []
    with switches.without(*off):
        while len(times) <= TURNS and sum(times[1:]) < SECONDS_EACH:
            start = time.perf_counter()
            x = jax.block_until_ready(solve(workload.x0, workload.data))
            times.append(time.perf_counter() - start)
    record = {"first": times[0], "run": min(times[1:]), "solved": _share_solved(workload, x, tol)}
    if solver != "optax.lbfgs" and record["solved"] < 0.99:
        record["failure"] = f"Only {record['solved']:.1%} of the solves reached the tolerance."
    return record


def _share_solved(workload: Workload, x: jax.Array, tol: float) -> float:
    """It is judged by a new gradient, which may round otherwise than the solver's own."""
    norms = jax.jit(workload.over_batch(lambda x, data: largest(jax.grad(workload.fun)(x, data))))
    return float(np.mean(norms(x, workload.data) <= 1.1 * tol))
