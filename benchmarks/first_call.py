"""What a plain call costs: the first of a process, one after an edit, and a repeated one.

python -m benchmarks.first_call [--against CHECKOUT] [--rounds N] [CASE ...]

Each time is taken in a fresh process, after the imports and one trivial compilation, and the least
of the rounds counts. The two sides of a ratio take turns.
"""

import argparse
import functools
import multiprocessing
import pathlib
import resource
import tempfile
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.ledger import print_table
from benchmarks.practice import imported_from
from benchmarks.problems import workloads

# Each of these makes another objective or model of the same shapes.
EDITS = (jnp.sin, jnp.cos, jnp.tanh, jnp.arctan)
TOLERANCE, MOST_STEPS = 1e-6, 500


def seconds(action: Callable[[], Any]) -> float:
    """How long an action takes."""
    start = time.perf_counter()
    jax.block_until_ready(action())
    return time.perf_counter() - start


def objective(edit: int) -> Callable[[jax.Array], jax.Array]:
    """The chained Rosenbrock function with a small further term."""
    return lambda x: (
        jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + 0.01 * EDITS[edit](x[0])
    )


def by_cgjax(cgjax: ModuleType, size: int, edit: int) -> Callable[[], Any]:
    """A solve with the default settings, but for a limit that large problems reach."""
    return lambda: cgjax.minimize(objective(edit), np.zeros(size), maxiter=MOST_STEPS)


def by_scipy(_: ModuleType, size: int, edit: int) -> Callable[[], Any]:
    """L-BFGS-B on a jitted gradient, which its first call compiles."""
    both, options = jax.jit(jax.value_and_grad(objective(edit))), {"maxiter": MOST_STEPS}
    return lambda: scipy.optimize.minimize(
        both, np.zeros(size), jac=True, method="L-BFGS-B", options=options
    )


def fit(cgjax: ModuleType, length: int, edit: int) -> Callable[[], Any]:
    """A decay on a background."""
    t, noise = np.linspace(0, 4, length), np.random.default_rng(0).normal(0, 0.01, length)

    def model(t: jax.Array, a: jax.Array, rate: jax.Array, c: jax.Array) -> jax.Array:
        return a * jnp.exp(-rate * t) + c + 0.01 * EDITS[edit](t)

    return lambda: cgjax.curve_fit(model, t, 2 * np.exp(-1.3 * t) + 0.5 + noise, np.ones(3))


def first(make: Callable[..., Any], size: int, cgjax: ModuleType, edit: int = 0) -> float:
    """The first solve of the process."""
    return seconds(make(cgjax, size, edit))


def edited(make: Callable[..., Any], size: int, cgjax: ModuleType) -> float:
    """The median of the solves that follow the first, each of another function."""
    return np.median([seconds(make(cgjax, size, edit)) for edit in range(len(EDITS))][1:])


def lengthened(cgjax: ModuleType) -> float:
    """The median of the fits that follow the first, each to data of another length."""
    return np.median([seconds(fit(cgjax, length, 0)) for length in (50, 73, 200, 1000)][1:])


def per_evaluation(make: Callable[..., Any], cgjax: ModuleType) -> float:
    """A repeated solve in 100 unknowns, over its calls."""
    solve = make(cgjax, 100, 0)
    calls = int(solve().nfev)
    return min(seconds(solve) for _ in range(5)) / calls


def million(transform: Callable[..., Any], wanted: str, cgjax: ModuleType) -> float:
    """The seconds of a repeated solve, or the vectors by which it raises the peak of memory."""
    workload = workloads.million()
    solve = transform(lambda x0, data: cgjax.minimize(workload.fun, x0, (data,), tol=TOLERANCE))
    run = functools.partial(solve, workload.x0, workload.data)
    seconds(run)
    if wanted == "time":
        return min(seconds(run) for _ in range(5))
    # This tells Linux to forget the peak, which compiling may have set.
    pathlib.Path("/proc/self/clear_refs").write_text("5")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds(run)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / workload.x0.nbytes


def as_it_is(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, without `jit`."""
    return function


class Case(NamedTuple):
    """Two measurements to compare. Without `theirs`, the other side is ours in another checkout."""

    ours: Callable[..., float]
    theirs: Callable[..., float] | None = None
    is_cached: bool = False


partial = functools.partial
CASES = {
    "first minimize": Case(partial(first, by_cgjax, 10)),
    "first curve_fit": Case(partial(first, fit, 50)),
    "first minimize, cache filled": Case(partial(first, by_cgjax, 10), is_cached=True),
    "first curve_fit, cache filled": Case(partial(first, fit, 50), is_cached=True),
    "edit, 10": Case(partial(edited, by_cgjax, 10), partial(edited, by_scipy, 10)),
    "edit, 1000": Case(partial(edited, by_cgjax, 1000), partial(edited, by_scipy, 1000)),
    "another model": Case(partial(edited, fit, 50)),
    "another length": Case(lengthened),
    "per evaluation": Case(partial(per_evaluation, by_cgjax), partial(per_evaluation, by_scipy)),
    "million, time": Case(partial(million, as_it_is, "time"), partial(million, jax.jit, "time")),
    "million, vectors": Case(partial(million, as_it_is, "peak"), partial(million, jax.jit, "peak")),
}


def measured(name: str, is_ours: bool, checkout: str | None, cache: str | None, edit: int) -> float:
    """One side of a case, in this process."""
    jax.config.update("jax_enable_x64", True)
    if cache is not None:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    case = CASES[name]
    cgjax = imported_from(None if is_ours or case.theirs else checkout)
    jax.jit(jnp.sin)(1.0)
    measure = case.ours if is_ours or case.theirs is None else case.theirs
    return measure(cgjax, edit) if case.is_cached else measure(cgjax)


def main() -> None:
    """Run the benchmark, and print each row as it ends."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=CASES, metavar="CASE", help="; ".join(CASES))
    parser.add_argument("--against", metavar="CHECKOUT", help="the cgjax to compare with")
    parser.add_argument("--rounds", type=int, default=2, choices=range(1, len(EDITS)))
    given = parser.parse_args()
    print_table([f"JAX {jax.__version__}", "Ours", "Theirs", "Ratio"], [])
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in given.names:
            case = CASES[name]
            sides = (True, False) if case.theirs or given.against else (True,)
            with tempfile.TemporaryDirectory() as folder:
                cache = folder if case.is_cached else None
                if case.is_cached:
                    pool.apply(measured, (name, True, None, cache, 0))
                rounds = [
                    [pool.apply(measured, (name, s, given.against, cache, 1 + edit)) for s in sides]
                    for edit in range(given.rounds)
                ]
            ours, theirs = [*np.min(rounds, 0), np.nan][:2]
            print(f"| {name} | {ours:.3g} | {theirs:.3g} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
