"""Reads the parameters of the model in `curve_fit`: their first guess, their names and bounds."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.arguments.bounds import check_bound_keys, pair_of
from cgjax.arguments.curve import as_numbers
from cgjax.core.checks import closest
from cgjax.core.vectors import PyTree

POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def positional_names(model: Callable[..., Any]) -> tuple[str, ...]:
    """The names of the parameters that follow xdata, as far as the signature shows them."""
    return tuple(name for name, p in _parameters(model).items() if p.kind in POSITIONAL)


def read_guess(model: Callable[..., Any], p0: Any, bounds: Any, dtype: Any) -> PyTree:
    """`p0` as a vector or a dictionary of the data's type. `bounds` are from `read_limits`."""
    if isinstance(p0, Mapping):
        _check_names(model, p0)
        return {name: _real(value, dtype, f"p0[{name!r}]") for name, value in p0.items()}
    if p0 is None:
        if not (count := len(positional_names(model))):
            raise ValueError("The signature of f does not show its parameters, so give p0.")
        p0 = _feasible_ones(count, bounds)
    guess = _real(p0, dtype, "p0")
    if guess.ndim > 1:
        raise ValueError("p0 must give one real number for each parameter of f.")
    return jnp.atleast_1d(guess)


def read_limits(model: Callable[..., Any], p0: Any, bounds: Any) -> Any:
    """The bounds. As in SciPy's `curve_fit`, two items are always (lower, upper)."""
    if isinstance(p0, Mapping):
        return bounds
    if isinstance(bounds, Mapping):
        names = positional_names(model)[: None if p0 is None else np.size(p0)]
        check_bound_keys(bounds, names, "the parameters of f")
        bounds = tuple(zip(*(pair_of(name, bounds.get(name)) for name in names), strict=True))
    if not (isinstance(bounds, (tuple, list, np.ndarray)) and len(bounds) == 2):
        return bounds

    def side(given: Any, missing: float) -> Any:
        given = given.tolist() if isinstance(given, np.ndarray) else given
        filled = jax.tree.map(
            lambda v: missing if v is None else v, given, is_leaf=lambda v: v is None
        )
        return as_numbers("bounds", filled)

    ends = zip(bounds, (-math.inf, math.inf), strict=True)
    return tuple(None if given is None else side(given, missing) for given, missing in ends)


def _parameters(model: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    try:
        return dict(list(inspect.signature(model).parameters.items())[1:])
    except (TypeError, ValueError):
        return {}


def _check_names(model: Callable[..., Any], p0: Mapping[str, Any]) -> None:
    parameters = _parameters(model)
    is_open = not parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for name in p0:
        if name not in parameters and not is_open:
            raise ValueError(
                f"p0 has the key {name!r}, which is no parameter of f.{closest(name, parameters)} "
                f"Its parameters are: {', '.join(parameters)}."
            )
    for name, p in parameters.items():
        is_needed = p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        if is_needed and name not in p0:
            raise ValueError(f"p0 has no key {name!r}, which is a parameter of f.")


def _real(value: Any, dtype: Any, name: str) -> jax.Array:
    """The value in the data's type. A JAX array of a wider type keeps that."""
    numbers = as_numbers(name, value)
    if jnp.iscomplexobj(numbers):
        raise ValueError(f"{name} must give one real number for each parameter of f.")
    is_wider = isinstance(value, jax.Array) and value.dtype == np.float64 and not value.weak_type
    return jnp.asarray(numbers, np.float64 if is_wider else dtype)


def _feasible_ones(count: int, bounds: Any) -> Any:
    """SciPy's guess: 1 without bounds, 1 inside a single bound, and midway between two."""
    if bounds is None:
        return np.ones(count)
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2 or any(np.size(side) not in (1, count) for side in sides):
        return np.ones(count)  # Reading the bounds will say what is wrong with them.
    lower, upper = (
        jnp.full(count, missing if side is None else side, float)
        for side, missing in zip(sides, (-math.inf, math.inf), strict=True)
    )
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    cases = [has_lower & has_upper, has_lower, has_upper]
    return jnp.select(cases, [(lower + upper) / 2, lower + 1, upper - 1], 1.0).astype(lower.dtype)
