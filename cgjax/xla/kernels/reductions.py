"""Runs the sums and maxima of a round as one reduction for each shape and dtype."""

import collections
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

# These primitives can be joined. Each maps to the function that combines two of its terms.
REDUCERS = {"reduce_sum": lax.add, "reduce_max": lax.max}
# A reduction of more terms than this is done in two stages, by rows and then over the rows.
LONGEST_SUM = 4096


def run_jointly(equations: list[JaxprEqn], values: dict[Any, Any]) -> dict[Any, Any]:
    """The result of each equation, by its variable. None of them may depend on another."""
    by_type = collections.defaultdict(list)
    totals: dict[Any, Any] = {}
    for equation in equations:
        operand = values[equation.invars[0]]
        by_type[operand.shape, operand.dtype].append(equation)
    for alike in by_type.values():
        operands = [values[equation.invars[0]] for equation in alike]
        results = reduce(operands, [REDUCERS[equation.primitive.name] for equation in alike])
        totals.update(zip((equation.outvars[0] for equation in alike), results, strict=True))
    return totals


def reduce(operands: list[jax.Array], reducers: list[Callable[..., Any]]) -> list[Any]:
    """Reduce arrays of one shape to scalars together, each by `lax.add` or `lax.max`."""
    starts = [_identity(reducer, v.dtype) for reducer, v in zip(reducers, operands, strict=True)]

    def along(arrays: list[jax.Array], axes: Iterable[int]) -> list[jax.Array]:
        return lax.reduce(
            arrays, starts, lambda *uv: list(map(operator.call, reducers, *uv)), tuple(axes)
        )

    # XLA would split a lone reduction into several kernels, or hand it to a library. So it is done
    # twice, and both of the equal results are used, lest XLA drop one.
    if len(operands) == 1:
        return [lax.max(*reduce(operands * 2, reducers * 2))]
    size = operands[0].size
    if size <= LONGEST_SUM:
        return along(operands, range(operands[0].ndim))
    # Rows of about √size terms are summed in parallel, and with far less rounding error. A number
    # of rows that divides the size is preferred, as it needs no padding.
    root = int(size**0.5)
    rows = next((k for k in range(root, root // 8, -1) if size % k == 0), root)
    padded = [
        jnp.pad(v.ravel(), (0, -size % rows), constant_values=start) if size % rows else v
        for start, v in zip(starts, operands, strict=True)
    ]
    return along(along([v.reshape(rows, -1) for v in padded], [1]), [0])


def _identity(reducer: Callable[..., Any], dtype: np.dtype) -> np.ndarray:
    """The value that leaves any other unchanged under the reducer."""
    if reducer is lax.add or dtype.kind in "bu":
        return np.zeros((), dtype)
    return np.array(-np.inf if dtype.kind == "f" else np.iinfo(dtype).min, dtype)
