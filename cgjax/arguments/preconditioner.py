"""Reads `preconditioner="sparse"`, and refuses what that cannot be combined with."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from cgjax.arguments.functions import Functions
from cgjax.core.problem import Problem
from cgjax.fitting.cost import Cost

# A solve with this many unknowns that runs out of steps suggests the option.
LARGE = 500
SUGGESTION = 'If each unknown is coupled to few others, try preconditioner="sparse".'
# These arguments do not go with it.
EXCLUDED = ("manifold", "carry")


def asks_for_sparse(keywords: Mapping[str, Any]) -> bool:
    """Whether cgjax is to build the preconditioner."""
    given = keywords.get("preconditioner")
    if isinstance(given, str) and given != "sparse":
        raise ValueError(f'preconditioner must be a function, "sparse" or None, got {given!r}.')
    return isinstance(given, str)


def advice(problem: Problem, keywords: Mapping[str, Any]) -> str:
    """What else to try if this solve runs out of steps or calls."""
    excluded = any(keywords.get(name) is not None for name in (*EXCLUDED, "l1", "preconditioner"))
    return SUGGESTION if problem.space.size >= LARGE and not excluded else ""


def with_sparse(problem: Problem, functions: Functions, keywords: Mapping[str, Any]) -> Problem:
    """The problem with the preconditioner that its own sparsity gives."""
    for name in EXCLUDED:
        if keywords.get(name) is not None:
            raise ValueError(f'preconditioner="sparse" cannot be combined with {name}.')
    if functions.calls_python or functions.forward:
        raise TypeError(
            'preconditioner="sparse" reads the program of the gradient, so that must be written '
            'with jax.numpy, and jac cannot be "forward".'
        )
    if any(problem.space.split_axes):
        raise ValueError(
            'preconditioner="sparse" needs all of x on each device, but shard_map has divided it.'
        )
    try:
        from cgjax.patterns import matrices
    except ImportError as error:
        raise ImportError(
            'preconditioner="sparse" needs asdex, SciPy and a JAX that asdex supports. The extra '
            '"sparse" installs them, as does: pip install asdex scipy "jax<0.12"'
        ) from error
    if isinstance(problem.objective.value, Cost):
        matrix = matrices.of_fit(problem)
    else:
        matrix = matrices.of_minimum(problem, functions.has_own_gradient)
    objective = dataclasses.replace(problem.objective, precondition=matrix)
    return dataclasses.replace(problem, objective=objective)
