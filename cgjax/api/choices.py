"""From `method` and `memory` to the parts that the loop runs."""

import dataclasses
from typing import Any

from cgjax import linesearch, methods
from cgjax.core.checks import check_count, check_range, is_traced
from cgjax.engine.parts import Parts
from cgjax.methods import Method

FEWEST_PAIRS, MOST_PAIRS = 12, 40
CHEAP_ENTRIES = 40_000  # pairs times unknowns that cost little beside a call of the objective
MEMORY_UP_TO = 100_000  # unknowns; beyond, the solve keeps to CG's few vectors


def default_memory(size: int) -> int:
    """The number of curvature pairs that `memory=None` stands for."""
    if size > MEMORY_UP_TO:
        return 0
    return max(FEWEST_PAIRS, min(size, MOST_PAIRS, CHEAP_ENTRIES // size))


def read_method(method: Any) -> Method:
    """The `Method` that an argument names."""
    if method is None:
        return methods.DEFAULT
    if isinstance(method, str):
        return Method.named(method)
    if not isinstance(method, Method):
        hint = " Wrap a direction rule as cgjax.Method(rule)." if callable(method) else ""
        raise TypeError(f"method must be a name or a cgjax.Method, got {method!r}.{hint}")
    return method


def require_gradient_only(method: Any, situation: str) -> None:
    """Refuse a method that reads f where there is none."""
    if methods.needs_value(read_method(method)):
        names = [name for name, row in methods.NAMED.items() if not methods.needs_value(row)]
        label = "The default method" if method is None else f"method={method!r}"
        raise ValueError(
            f"{label} needs values of f, but {situation}. "
            f"These need only a gradient or residual: {', '.join(names)}; so does root's default."
        )


def choose_parts(
    method: Any,
    memory: Any,
    size: int,
    *,
    cheap_values: bool = True,
    wolfe_constants: dict[str, float] | None = None,
) -> Parts:
    """The parts for `size` unknowns. With `cheap_values`, f alone costs less than f and g."""
    chosen = read_method(method)
    if memory is None:
        memory = default_memory(size) if method is None else 0
    if is_traced(memory):
        raise TypeError(
            "memory sets array shapes, so it cannot be traced. Make it static, as with "
            "optax.inject_hyperparams(..., static_args='memory')."
        )
    check_range("memory", memory, 0, ends="[)")
    check_count("memory", memory, 0)
    if memory and method is not None:
        raise ValueError(
            f"memory={memory} applies to the default method only; method={method!r} stays as "
            "published. Leave out method or memory."
        )
    search: Any = chosen.line_search
    if wolfe_constants:
        if not isinstance(search, linesearch.wolfe.WolfeConstants):
            raise ValueError(
                f"options c1 and c2 do not apply to {type(search).__name__}. "
                "Set its own parameters in a cgjax.Method."
            )
        search = dataclasses.replace(search, **wolfe_constants)
    initial_step = chosen.initial_step or getattr(search, "initial_step", linesearch.AdaptiveStep())
    if chosen is methods.DEFAULT and (memory or not cheap_values):
        initial_step = linesearch.AdaptiveStep(use_probe=False)
    restarts = methods.restart_rules(chosen)
    return Parts(chosen.direction, search, initial_step, restarts, chosen.interpolate, int(memory))
