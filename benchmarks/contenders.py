"""Solvers whose calls are counted, all with one stopping test and one budget."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.experimental import io_callback

import cgjax
from benchmarks import jax_peers
from benchmarks.problems.cutest import Problem

TOLERANCE = 1e-6
BUDGET = 20_000  # gradient calls


class Run(NamedTuple):
    """Where a solver ended, and what it spent."""

    x: Any
    gradients: int
    values_only: int
    success: bool = False  # whether cgjax said so


class _BudgetSpent(Exception):
    pass


@functools.lru_cache(maxsize=1)
def compiled(fun: Callable[[jax.Array], jax.Array]) -> tuple[Any, Any]:
    """The value, and the value with its gradient, compiled once for all who need them."""
    return jax.jit(fun), jax.jit(jax.value_and_grad(fun))


class _Counted:
    """An objective for solvers that run on the host."""

    def __init__(self, problem: Problem) -> None:
        self._value, self._joint = compiled(problem.fun)
        self.gradients = self.values_only = 0

    def value(self, x: np.ndarray) -> float:
        self.values_only += 1
        return float(self._value(np.array(x)))

    def joint(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.gradients += 1
        if self.gradients > BUDGET:
            raise _BudgetSpent
        value, gradient = self._joint(np.array(x))
        return float(value), np.array(gradient)

    def run(self, solve: Callable[[], np.ndarray]) -> Run:
        try:
            x = solve()
        except _BudgetSpent:
            x = None
        return Run(x, self.gradients, self.values_only)


def ours(problem: Problem, memory: int | None, method: str | None = None) -> Run:
    """`cgjax.minimize`. Its `maxfev` includes value-only calls, which only plain CG makes."""
    result = cgjax.minimize(
        problem.fun,
        problem.x0,
        method=method,
        bounds=problem.bounds,
        memory=memory,
        tol=TOLERANCE,
        maxiter=BUDGET,
        maxfev=2 * BUDGET if memory == 0 else BUDGET,
    )
    return Run(result.x, int(result.njev), int(result.nfev - result.njev), bool(result.success))


def cg_descent(problem: Problem, **options: Any) -> Run:
    """CG_DESCENT 6.8, through `pycgdescent`."""
    import pycgdescent

    counted = _Counted(problem)

    def joint(gradient: np.ndarray, x: np.ndarray) -> float:
        value, gradient[:] = counted.joint(x)
        return value

    def jac(gradient: np.ndarray, x: np.ndarray) -> None:
        joint(gradient, x)

    x0, keywords = np.array(problem.x0), {"jac": jac, "funjac": joint, "options": options}
    return counted.run(lambda: pycgdescent.minimize(counted.value, x0, tol=TOLERANCE, **keywords).x)


def scipy_minimize(problem: Problem, method: str, **options: Any) -> Run:
    """One of SciPy's methods."""
    counted = _Counted(problem)
    keywords = {
        "method": method,
        "jac": True,
        "bounds": problem.bounds and scipy.optimize.Bounds(*map(np.array, problem.bounds)),
        "options": {"gtol": TOLERANCE, "maxiter": BUDGET, **options},
    }
    return counted.run(
        lambda: scipy.optimize.minimize(counted.joint, np.array(problem.x0), **keywords).x
    )


def jax_peer(problem: Problem, name: str) -> Run:
    """A JAX solver, with host calls that count. Past the budget f turns flat, which stops it."""
    counts = {"calls": 0, "gradients": 0}

    def tally(kind: str) -> np.bool_:
        counts[kind] += 1
        return np.bool_(counts["gradients"] <= BUDGET and counts["calls"] <= 4 * BUDGET)

    def count(kind: str) -> jax.Array:
        return io_callback(functools.partial(tally, kind), jax.ShapeDtypeStruct((), bool))

    @jax.custom_vjp
    def watched(x: jax.Array) -> jax.Array:
        return x

    watched.defvjp(lambda x: (x, None), lambda _, g: (jnp.where(count("gradients"), g, 0),))

    def fun(x: jax.Array) -> jax.Array:
        return jnp.where(count("calls"), problem.fun(watched(x)), -jnp.inf)

    x = jax.jit(lambda x0: jax_peers.SOLVERS[name](fun, x0, TOLERANCE, BUDGET))(problem.x0)
    return Run(np.array(x), counts["gradients"], counts["calls"] - counts["gradients"])


CONTENDERS: dict[str, Callable[[Problem], Run]] = {
    "cgjax": functools.partial(ours, memory=None),
    "cgjax, memory 0": functools.partial(ours, memory=0),
    "cgjax, BFGS": functools.partial(ours, memory=None, method="BFGS"),
    "CG_DESCENT": cg_descent,
    "CG_DESCENT, memory 0": functools.partial(cg_descent, memory=0),
    "SciPy L-BFGS-B": functools.partial(scipy_minimize, method="L-BFGS-B", ftol=0, maxfun=BUDGET),
    "SciPy CG": functools.partial(scipy_minimize, method="CG"),
    **{
        name: functools.partial(jax_peer, name=name)
        for name in ("optax.lbfgs", "JAXopt CG", "Optimistix CG")
    },
}
