"""The part of the cache's key that stands for the method.

The library's own rules and searches are immutable, so their fields describe them. Those of the user
may read anything, so they are traced on scalars, and that trace describes them.
"""

import dataclasses
import functools
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from cgjax.core.checks import is_traced
from cgjax.core.space import Space
from cgjax.descent.conjugate import ConjugateGradient
from cgjax.directions.products import Combination, InnerProducts
from cgjax.linesearch.protocol import LastStep, Line, Trial
from cgjax.minimization.algorithm import Algorithm, AlongLines
from cgjax.staging.program import Derivatives, Usage, digest, separate
from cgjax.staging.traced import Traced

SEARCH_ATTRIBUTES = ("needs_value", "max_trials")


def method_key(algorithm: Algorithm | None, space: Space) -> Hashable | None:
    """A key that is equal for algorithms that act alike, or None if that cannot be told."""
    foreign: list[Any] = []
    fields = _describe(algorithm, foreign)
    if not isinstance(algorithm, AlongLines) or not foreign:
        return (fields,)
    products: list[tuple[str, str]] = []
    try:
        call = functools.partial(_call_parts, algorithm, space.size, products)
        traced = Traced.of(call, _inputs(space.dtype))
    except Exception:  # The solve will meet the same error, and say more about it.
        return None
    # Derivatives of a solution do not pass through the method, so its custom rules do not matter.
    program = separate(traced.jaxpr, Usage(Derivatives.NONE))[0]
    settings = tuple(getattr(algorithm.search, name, None) for name in SEARCH_ATTRIBUTES)
    key = fields, _describe(settings, []), tuple(products), jax.tree.structure(traced.output)
    return None if program.opaque or is_traced(foreign) else (key, program)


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


def _call_parts(algorithm: AlongLines, size: int, products: list[Any], inputs: Any) -> Any:
    """Call each part in each way that a solve does, and return all that they say."""
    line, trial, last, unknown, steps, quadratic_steps = inputs
    descent, search, value_calls = algorithm.descent, algorithm.search, []

    def dot(u: str, v: str) -> Any:
        products.append((u, v))
        return jax.lax.neg(unknown)  # Each product becomes a variable of its own in the trace.

    def value_at(alpha: Any, wanted: Any = True) -> Any:
        value_calls.append((alpha, wanted))
        return unknown

    p = InnerProducts(
        dot, trial.alpha, steps, quadratic_steps, size, values=(trial.value, line.value)
    )
    rules = (descent.rule, *descent.restarts) if isinstance(descent, ConjugateGradient) else ()
    answers: list[Any] = [rule(p) for rule in rules]
    answers = [dict(v.terms) if isinstance(v, Combination) else v for v in answers]
    state, decision = search.step(search.start(line, None), line, trial)
    first_trial = algorithm.initial_step(line, last, value_at)
    return answers, first_trial, value_calls, state, decision, search.start(line, state)
