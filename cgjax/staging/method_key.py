"""The part of the cache's key that stands for the method.

The library's own rules and searches are immutable, so their fields describe them. Those of the user
may read anything, so they are traced on scalars, and that trace describes them.
"""

import dataclasses
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from cgjax import methods
from cgjax.core.checks import is_traced
from cgjax.core.space import Space
from cgjax.directions.products import Combination, InnerProducts
from cgjax.linesearch.protocol import LastStep, Line, Trial
from cgjax.methods import Method
from cgjax.minimization.algorithm import Algorithm
from cgjax.staging.program import Derivatives, Usage, digest, separate
from cgjax.staging.traced import Traced

SEARCH_ATTRIBUTES = ("needs_value", "max_trials")


def method_key(method: Method, algorithm: Algorithm | None, space: Space) -> Hashable | None:
    """A key that is equal for algorithms that act alike, or None if that cannot be told."""
    foreign: list[Any] = []
    fields = _describe(algorithm, foreign)
    if not foreign:
        return (fields,)
    exercised: list[Any] = []
    _describe((method, getattr(method.line_search, "initial_step", None)), exercised)
    if is_traced(foreign) or not set(map(id, foreign)) <= set(map(id, exercised)):
        return None
    attributes = tuple(getattr(method.line_search, name, None) for name in SEARCH_ATTRIBUTES)
    products: list[tuple[str, str]] = []
    try:
        traced = Traced.of(
            lambda *inputs: _exercise(method, space.size, products, *inputs), *_inputs(space.dtype)
        )
    except Exception:  # The solve will meet the same error, and say more about it.
        return None
    # Derivatives of a solution do not pass through the method, so its custom rules do not matter.
    program = separate(traced.jaxpr, Usage(Derivatives.NONE))[0]
    if program.opaque:
        return None
    output = jax.tree.structure(traced.output)
    return fields, _describe(attributes, []), tuple(products), program, output


def _describe(part: Any, foreign: list[Any]) -> Hashable:
    """The part by value, with the user's own objects left out and put in `foreign`."""
    if part is None or isinstance(part, (int, float, str, np.generic)):
        return part
    if type(part) is tuple or (isinstance(part, tuple) and _is_ours(type(part))):
        return type(part), *(_describe(member, foreign) for member in part)
    if isinstance(part, (np.ndarray, jax.Array)) and not is_traced(part):
        return digest(part)
    if isinstance(part, types.FunctionType) and _is_ours(part) and not part.__closure__:
        return part
    kind: Any = type(part)
    if not (_is_ours(kind) and dataclasses.is_dataclass(kind)):
        foreign.append(part)
        # Of a subclass, the solver may also read what the library's own class defines.
        kind = next(filter(_is_ours, kind.__mro__), None)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return kind, *(_describe(getattr(part, field.name), foreign) for field in fields)


def _is_ours(definition: Any) -> bool:
    # `functools.wraps` copies a function's `__module__`, but not its globals.
    is_function = isinstance(definition, types.FunctionType)
    module = definition.__globals__.get("__name__") if is_function else definition.__module__
    return str(module).startswith("cgjax.")


def _inputs(dtype: Any) -> tuple[Any, ...]:
    real, count, flag = (jax.ShapeDtypeStruct((), kind) for kind in (dtype, np.int32, bool))
    line = [flag if name in ("scaled", "interpolates") else real for name in Line._fields]
    trial = [flag if name == "converged" else real for name in Trial._fields]
    last = [count if name == "quadratic_steps" else real for name in LastStep._fields]
    return Line._make(line), Trial._make(trial), LastStep._make(last), real, count, count


def _exercise(
    method: Method,
    size: int,
    products: list[tuple[str, str]],
    line: Line,
    trial: Trial,
    last: LastStep,
    unknown: Any,
    *counts: Any,
) -> Any:
    """Call each part in each way that a solve does, and return all that they say."""
    value_calls = []

    def dot(u: str, v: str) -> Any:
        products.append((u, v))
        return jax.lax.neg(unknown)  # Each product becomes a variable of its own in the trace.

    def value_at(alpha: Any, wanted: Any = True) -> Any:
        value_calls.append((alpha, wanted))
        return unknown

    steps, quadratic_steps = counts
    p = InnerProducts(dot, trial.alpha, steps, quadratic_steps, size)
    direction = method.direction(p) if callable(method.direction) else None
    search = method.line_search
    first_step = method.initial_step or getattr(search, "initial_step", None)
    state, decision = search.step(search.start(line, None), line, trial)
    return (
        dict(direction.terms) if isinstance(direction, Combination) else direction,
        [rule(p) for rule in methods.restart_rules(method)],
        first_step and first_step(line, last, value_at),
        value_calls,
        (state, decision, search.start(line, state)),
    )
