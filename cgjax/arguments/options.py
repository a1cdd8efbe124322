"""The stopping arguments and SciPy's `options`, checked and merged."""

import dataclasses
import difflib
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from cgjax.core.checks import check_count, check_range, is_traced
from cgjax.core.problem import Limits, Settings
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar

SCIPY_KEYS = ("gtol", "maxiter", "maxfun", "norm", "disp", "c1", "c2", "maxcor")
MINIMIZE_KEYS = (*SCIPY_KEYS, "maxfev", "relative", "ftol")
ROOT_KEYS = ("fatol", "maxiter", "maxfev", "norm", "disp")
ARGUMENT_OF_KEY = {"gtol": "tol", "fatol": "tol", "maxfun": "maxfev", "maxcor": "memory"}
LARGEST_COUNT = 2**30  # The counters have 32 bits.
LONGEST_HISTORY = 10**7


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
    wolfe_constants: dict[str, float]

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


def read_options(keywords: Mapping[str, Any], known: tuple[str, ...]) -> Options:
    """Merge the keywords of a call with its `options`, which may have the `known` keys."""
    options = keywords.get("options")
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dictionary, got {options!r}.")
    given = {key: value for key, value in (options or {}).items() if value is not None}
    for key in options or {}:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"Unknown key {key!r} in options.{hint} Known: {', '.join(known)}.")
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
    constants = {
        name: given[key] for key, name in (("c1", "delta"), ("c2", "sigma")) if key in given
    }
    memory, history = arguments.get("memory"), bool(keywords.get("history"))
    return Options(tol, maxiter, maxfev, max_step, ftol, memory, history, settings, constants)
