"""Checks of numeric arguments, and a way to refuse derivatives with a clear error."""

import difflib
import functools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np


def is_traced(*values: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def check_range(
    name: str, value: Any, low: Any = -math.inf, high: Any = math.inf, ends: str = "()"
) -> None:
    """Require a real number between `low` and `high`. Of a tracer, only the shape is checked.

    `ends` holds the brackets of the interval, so "[)" includes `low` and excludes `high`.
    """
    if (
        not isinstance(value, (numbers.Real, jax.Array, np.ndarray))
        or getattr(value, "ndim", 0) != 0
    ):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if is_traced(value, low, high):
        return
    number, low, high = float(value), float(low), float(high)  # type: ignore[arg-type]
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, got {number:g}.")


def closest(name: Any, known: Iterable[Any]) -> str:
    """A sentence that suggests the known name most like a mistyped one, or nothing."""
    close = difflib.get_close_matches(str(name), map(str, known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_count(name: str, value: Any, least: int) -> None:
    """Require a whole number of at least `least`, or infinity."""
    check_range(name, value, least, math.inf, "[]")
    if not is_traced(value) and math.isfinite(value) and value != int(value):
        raise ValueError(f"{name} must be a whole number, got {value}.")


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_derivatives(inputs: Any, message: str) -> Any:
    """The inputs, unchanged. Differentiating any of them raises a `TypeError` with the message."""
    return inputs


@refuse_derivatives.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(message)
