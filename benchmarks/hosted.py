"""Solves whose loop runs on the host, for studies that vary the solver's constants.

A pass is compiled once for each size, with the constants as arguments, and each objective once.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api import choices
from cgjax.core.objective import Evaluation, Objective
from cgjax.core.problem import Limits, Outcome, Problem, Settings
from cgjax.core.space import Space
from cgjax.solver import loop
from cgjax.solver.parts import Parts
from cgjax.solver.state import Phase

BUDGET = 20_000
QUICK_COMPILE = {"xla_backend_optimization_level": 0}


@functools.cache
def _compiled(method: str, names: tuple[str, ...], size: int, dtype: Any, has_tol: bool) -> Any:
    def parts(x0: jax.Array, tol: jax.Array) -> Parts:
        limits = Limits(tol if has_tol else None, jnp.int32(BUDGET), jnp.int32(BUDGET))
        objective = Objective(lambda x: (x[0][0], []))  # only its types are used
        algorithm, space = choices.choose_parts(method, None, size), Space.of((x0,))
        return Parts.of(
            Problem(objective, (x0,), limits, None, None, algorithm, space, Settings(), True)
        )

    def advance(fixed: Any, state: Any, value: jax.Array, g: jax.Array) -> Any:
        x0, tol, constants = fixed
        with contextlib.ExitStack() as stack:
            for name, constant in zip(names, constants, strict=True):
                stack.enter_context(mock.patch(f"cgjax.{name}", constant))
            own = parts(x0, tol)
            after = loop.advance(own, tree.unflatten(state), Evaluation(value, (g,), []))
            return jax.tree.leaves(after), after.point[0], after.phase, loop.outcome(own, after)

    init = jax.jit(lambda x0, tol: loop.init(parts(x0, tol)), compiler_options=QUICK_COMPILE)
    tree = jax.tree.structure(init.eval_shape(np.zeros(size, dtype), dtype.type(0)))
    return init, jax.jit(advance, compiler_options=QUICK_COMPILE if size <= 1000 else None)


def solve(
    value_and_grad: Callable[[Any], Any],
    x0: np.ndarray,
    tol: float | None,
    constants: Mapping[str, float],
    method: str = "L-BFGS",
) -> Outcome:
    """As `cgjax.minimize`, with `constants` named like "descent.scaling.PULL"."""
    x, dtype = np.asarray(x0), np.dtype(x0.dtype)
    init, advance = _compiled(method, tuple(constants), x.size, dtype, tol is not None)
    fixed = jax.device_put((x, dtype.type(tol or 0), np.array([*constants.values()], dtype)))
    state, phase = jax.tree.leaves(init(*fixed[:2])), Phase.RESTART
    while int(phase) != Phase.DONE:
        state, x, phase, outcome = advance(fixed, state, *value_and_grad(x))
    return outcome
