"""Root finders under one rule: the calls of F until ‖F‖∞ ≤ 1e-6, up to 20,000."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import cgjax
from benchmarks.problems.systems import System

TOL, MAX_CALLS = 1e-6, 20_000
DENSE_UP_TO = 500  # unknowns, for the peers that factorise a Jacobian
# SciPy's own tests are off, so that every solver is stopped by the same one.
SCIPY_OPTIONS = {
    "hybr": {"xtol": 0, "maxfev": MAX_CALLS},
    "krylov": {"fatol": 0, "maxiter": MAX_CALLS},
    "df-sane": {"fatol": 0, "ftol": 0, "maxfev": MAX_CALLS},
}

Record = dict[str, Any]
NOT_RUN: Record = {"solved": False, "calls": 0}


class _Finished(Exception):
    """Ends a SciPy solve from inside its function."""


def run_cgjax(system: System) -> Record:
    """The residual is checked afresh, so `claimed` without `solved` is a false success."""
    result = cgjax.root(system.field, system.x0, tol=TOL, maxfev=MAX_CALLS)
    residual = float(np.abs(jax.jit(system.field)(result.x)).max())
    return {
        "solved": bool(result.success) and residual <= TOL,
        "claimed": bool(result.success),
        "calls": int(result.nfev),
        "residual": residual,
    }


def run_scipy(method: str, system: System) -> Record:
    """Counts up to the first call that meets the tolerance. `repeats` of them are of the start."""
    if method == "hybr" and system.x0.size > DENSE_UP_TO:
        return NOT_RUN
    field, calls, at_start, least = jax.jit(system.field), 0, 0, np.inf
    x0 = np.array(system.x0)

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal calls, at_start, least
        residual = np.array(field(x))
        at_start += at_start == calls and np.array_equal(x, x0)
        calls, least = calls + 1, np.fmin(least, np.abs(residual).max())
        if least <= TOL or calls >= MAX_CALLS:
            raise _Finished
        return residual

    # krylov raises where its linear solve breaks down, which is a failure like any other.
    with contextlib.suppress(_Finished, ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = SCIPY_OPTIONS[method]
        scipy.optimize.root(counted, x0.copy(), method=method, options=options)
    solved, repeats = bool(least <= TOL), at_start - 1
    return {"solved": solved, "calls": calls, "repeats": repeats, "residual": float(least)}


def run_optimistix(name: str, system: System) -> Record:
    """Its Jacobians are exact. Each counts as n calls, as forward mode takes n products."""
    import lineax
    import optimistix

    size = system.x0.size
    if size > DENSE_UP_TO:
        return NOT_RUN
    tolerant = lineax.AutoLinearSolver(well_posed=False)  # a singular Jacobian is no error
    solver = getattr(optimistix, name)(rtol=0.0, atol=0.0, linear_solver=tolerant)
    fields = {"args": None, "options": {}, "tags": frozenset()}
    fields["fn"] = lambda x, _: (system.field(x), None)
    shape = jax.eval_shape(system.field, system.x0)
    first, each = (1 + size, 1) if name == "Chord" else (1, 1 + size)

    def going(carry: Any) -> jax.Array:
        return (carry[2] > TOL) & (carry[3] + each <= MAX_CALLS)

    def step(carry: Any) -> Any:
        x, state, _ = solver.step(y=carry[0], state=carry[1], **fields)
        return x, state, abs(system.field(x)).max(), carry[3] + each

    @jax.jit
    def solve(x0: jax.Array) -> Any:
        import equinox

        state = solver.init(y=x0, f_struct=shape, aux_struct=None, **fields)
        arrays, rest = equinox.partition(state, equinox.is_array)

        def on_arrays(carry: Any) -> Any:
            x, state, *more = step((carry[0], equinox.combine(carry[1], rest), *carry[2:]))
            return x, equinox.filter(state, equinox.is_array), *more

        carry = x0, arrays, abs(system.field(x0)).max(), first
        return jax.lax.while_loop(going, on_arrays, carry)[2:]

    residual, calls = solve(system.x0)
    return {"solved": bool(residual <= TOL), "calls": int(calls), "residual": float(residual)}


SCIPY: dict[str, Callable[[System], Record]] = {
    f"SciPy {method}": functools.partial(run_scipy, method) for method in SCIPY_OPTIONS
}
OPTIMISTIX: dict[str, Callable[[System], Record]] = {
    f"Optimistix {name}": functools.partial(run_optimistix, name) for name in ("Newton", "Chord")
}
CONTENDERS = {"cgjax": run_cgjax, **SCIPY, **OPTIMISTIX}
