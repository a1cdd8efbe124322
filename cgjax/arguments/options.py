"""The stopping arguments and the `options` of SciPy and `jax.scipy`, checked and merged."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from cgjax.core.checks import check_count, check_range, closest, is_traced
from cgjax.core.problem import LARGEST_COUNT, Limits, Settings
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar

SCIPY_KEYS = ("gtol", "maxiter", "maxfun", "norm", "disp", "c1", "c2", "maxcor")
JAX_SCIPY_KEYS = ("maxls", "line_search_maxiter", "maxgrad")
MINIMIZE_KEYS = (*SCIPY_KEYS, *JAX_SCIPY_KEYS, "maxfev", "relative", "ftol")
ROOT_KEYS = ("fatol", "maxiter", "maxfev", "norm", "disp")
ARGUMENT_OF_KEY = {"gtol": "tol", "fatol": "tol", "maxfun": "maxfev", "maxcor": "memory"}
LONGEST_HISTORY = 10**7
# In `jax.scipy`, `line_search_maxiter` limits only the trials that bracket a step. This many more
# may then narrow the bracket.
NARROWING_TRIALS = 30


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user asked for, before the problem's size and precision are known."""

    tol: Any
    maxiter: Any
    maxfev: Any
    max_step: Any
    ftol: Any
    memory: Any
    history: bool
    settings: Settings
    wolfe_constants: dict[str, float]  # These replace fields of the line search.

    def iteration_limit(self, size: int) -> Any:
        """`maxiter`, or SciPy's 200 per unknown within limits that suit tiny and huge problems."""
        return min(max(200 * size, 10_000), 100_000) if self.maxiter is None else self.maxiter

    def history_length(self, size: int) -> int:
        """The number of entries to allocate."""
        if not self.history:
            return 0
        limit = self.iteration_limit(size)
        if is_traced(limit) or limit > LONGEST_HISTORY:
            raise ValueError(
                "history=True allocates maxiter + 1 entries, so maxiter must be a concrete number "
                f"of at most {LONGEST_HISTORY}."
            )
        return int(limit) + 1

    def limits(self, space: Space) -> Limits:
        """The limits as arrays."""

        def real(value: Any) -> Any:
            if value is None or is_traced(value):
                return value if value is None else space.scalar(value)
            return np.asarray(min(float(value), float(jnp.finfo(space.dtype).max)), space.dtype)

        return Limits(
            real(self.tol),
            _count(self.iteration_limit(space.size)),
            None if self.maxfev is None else _count(self.maxfev),
            real(self.max_step),
            real(self.ftol),
        )


def _count(value: Any) -> Scalar:
    if is_traced(value):
        return jnp.minimum(value, LARGEST_COUNT).astype(jnp.int32)
    return np.int32(min(value, LARGEST_COUNT))  # type: ignore[return-value]


def check_keys(keys: Iterable[str], known: tuple[str, ...]) -> None:
    """Refuse a key of `options` that is not among the `known`."""
    for key in keys:
        if key not in known:
            hint = closest(key, known)
            raise ValueError(f"Unknown key {key!r} in options.{hint} Known: {', '.join(known)}.")


def _smaller(a: Any, b: Any) -> Any:
    return jnp.minimum(_count(a), _count(b)) if is_traced(a, b) else min(a, b)


def _search_constants(given: Mapping[str, Any]) -> dict[str, float]:
    """What the options say of the line search, under the names of its fields."""
    constants = {
        name: given[key] for key, name in (("c1", "delta"), ("c2", "sigma")) if key in given
    }
    for key, further in (("line_search_maxiter", NARROWING_TRIALS), ("maxls", 0)):
        if key in given:
            if is_traced(given[key]):
                raise TypeError(f"options[{key!r}] cannot be traced. Pass a Python number.")
            check_count(key, given[key], 1)
            limit = constants.get("max_trials", LARGEST_COUNT)
            constants["max_trials"] = int(min(given[key] + further, limit))
    return constants


def read_options(keywords: Mapping[str, Any], known: tuple[str, ...]) -> Options:
    """Merge the keywords of a call with its `options`, which may have the `known` keys."""
    options = keywords.get("options")
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dictionary, got {options!r}.")
    given = {key: value for key, value in (options or {}).items() if value is not None}
    check_keys(options or {}, known)
    # As in SciPy, a key in `options` takes precedence over the argument.
    arguments = {**keywords} | {
        ARGUMENT_OF_KEY.get(key, key): value for key, value in given.items()
    }
    tol, maxiter, maxfev, max_step, ftol = (
        arguments.get(name) for name in ("tol", "maxiter", "maxfev", "max_step", "ftol")
    )
    for name, value, ends in (
        ("tol", tol, "[]"),
        ("ftol", ftol, "[)"),
        ("max_step", max_step, "(]"),
    ):
        if value is not None:
            check_range(name, value, 0, math.inf, ends)
    for name, value, least in (("maxiter", maxiter, 0), ("maxfev", maxfev, 1)):
        if value is not None:
            check_count(name, value, least)
    if "maxgrad" in given:  # Any call may give a gradient, so the limit applies to all calls.
        check_count("maxgrad", given["maxgrad"], 1)
        maxfev = given["maxgrad"] if maxfev is None else _smaller(maxfev, given["maxgrad"])
    norm, relative = given.get("norm", math.inf), bool(given.get("relative"))
    if norm not in (2, math.inf):
        raise ValueError(f"options['norm'] must be 2 or inf, got {norm!r}.")
    if relative and tol is None:
        raise ValueError("options['relative'] scales tol by 1 + f, so give tol as well.")
    settings = Settings(
        two_norm=bool(norm == 2),
        relative=relative,
        progress=bool(keywords.get("progress") or given.get("disp")),
    )
    constants = _search_constants(given)
    memory, history = arguments.get("memory"), bool(keywords.get("history"))
    return Options(tol, maxiter, maxfev, max_step, ftol, memory, history, settings, constants)
