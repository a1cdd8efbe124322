"""L-BFGS with its loop on the host, for studies that vary the solver.

A pass is compiled once for each size, with the variant as an argument, and each objective once.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.arguments.method import choose_algorithm
from cgjax.core.objective import Evaluation, Objective
from cgjax.core.problem import Limits, Problem, Settings
from cgjax.core.space import Space
from cgjax.minimization import loop
from cgjax.minimization.parts import Parts
from cgjax.minimization.state import LoopState, Phase

BUDGET = 5000
QUICK_COMPILE = {"xla_backend_optimization_level": 0}

Variation = Callable[[jax.Array], AbstractContextManager[None]]


@functools.cache
def _compiled(varied: Variation, size: int, has_tol: bool) -> Any:
    def parts(x0: jax.Array, tol: jax.Array) -> Parts:
        limits = Limits(tol if has_tol else None, jnp.int32(BUDGET), jnp.int32(BUDGET))
        objective = Objective(lambda x: (x[0][0], []))  # only its types are used
        algorithm, space = choose_algorithm("L-BFGS", None, size), Space.of((x0,))
        return Parts.of(Problem((x0,), limits, None, None, space, Settings(), objective), algorithm)

    def advance(fixed: Any, state: Any, value: jax.Array, g: jax.Array) -> Any:
        x0, tol, variant = fixed
        with varied(variant):
            after = loop.advance(parts(x0, tol), tree.unflatten(state), Evaluation(value, (g,), []))
        return jax.tree.leaves(after), after.point[0], after.phase

    init = jax.jit(lambda x0, tol: loop.init(parts(x0, tol)), compiler_options=QUICK_COMPILE)
    tree = jax.tree.structure(init.eval_shape(np.zeros(size), 0.0))
    return init, jax.jit(advance, compiler_options=QUICK_COMPILE if size <= 100 else None)


def solve(
    value_and_grad: Callable[[Any], Any],
    x0: Any,
    tol: float | None,
    varied: Variation,
    variant: int,
) -> LoopState:
    """The last state of a solve in float64, whose passes are traced within `varied(variant)`."""
    init, advance = _compiled(varied, x0.size, tol is not None)
    fixed = jax.device_put((x0, np.float64(tol or 0), np.int32(variant)))
    state, tree = jax.tree.flatten(init(*fixed[:2]))
    x, phase = x0, Phase.RESTART
    while int(phase) != Phase.DONE:
        state, x, phase = advance(fixed, state, *value_and_grad(x))
    return tree.unflatten(state)
