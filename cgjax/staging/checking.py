"""Keeps JAX's run-time checks for the user's code.

The solver pads with NaN, starts records at infinity and sends its settings to the device, all of
which `debug_nans`, `debug_infs` and `transfer_guard` would report.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from cgjax.core.checks import is_traced
from cgjax.core.layout import Layout
from cgjax.core.result import Result
from cgjax.core.status import Status
from cgjax.core.vectors import Vector

P = ParamSpec("P")
T = TypeVar("T")

# Each mode's option, the context that sets it, and the values with which it checks nothing.
_MODES: dict[str, tuple[Any, tuple[Any, ...]]] = {
    "jax_debug_nans": (jax.debug_nans, (False,)),
    "jax_debug_infs": (jax.debug_infs, (False,)),
    **{
        f"jax_{name}": (getattr(jax, name), ("allow", None))
        for name in (
            "transfer_guard_host_to_device",
            "transfer_guard_device_to_device",
            "transfer_guard_device_to_host",
        )
    },
}

_suspended: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar(
    "suspended", default=None
)


def suspended(function: Callable[P, T]) -> Callable[P, T]:
    """Make an entry point run without the checks."""

    @functools.wraps(function)
    def unchecked(*args: P.args, **keywords: P.kwargs) -> T:
        values = {option: getattr(jax.config, option) for option in _MODES}
        active = {option: v for option, v in values.items() if v not in _MODES[option][1]}
        token = _suspended.set(active)
        try:
            with _set_to({option: _MODES[option][1][0] for option in active}):
                return function(*args, **keywords)
        finally:
            _suspended.reset(token)

    return unchecked


def resumed(*, transfers: bool = True) -> contextlib.AbstractContextManager[None]:
    """A block of the user's code within an entry point, which is checked as they asked."""
    modes = (_suspended.get() or {}).items()
    return _set_to({option: v for option, v in modes if transfers or "transfer" not in option})


def wants_finite() -> bool:
    """Whether the caller of the entry point asked to hear of NaN or infinity."""
    return any("debug" in option for option in _suspended.get() or ())


def report_non_finite(evaluate: Callable[[Vector], Any], layout: Layout, result: Result) -> None:
    """Under `debug_nans` or `debug_infs`, let JAX find where the user's function made one.

    The result holds arrays alone, and may be a batch.
    """
    if not wants_finite() or is_traced(result):
        return
    faulty = np.asarray(result.status) == Status.NON_FINITE
    # The value is NaN by design if no call gave one.
    value = result.fun if np.any(result.nfev) else None
    for leaf in jax.tree.leaves((value, result.jac, result.aux)):
        if jax.dtypes.issubdtype(leaf.dtype, np.inexact):
            faulty |= ~np.isfinite(leaf).all(tuple(range(faulty.ndim, leaf.ndim)))
    for index in map(tuple, np.argwhere(faulty)):
        x = layout.of_list().pack([None if leaf is None else leaf[index] for leaf in result.x])
        with resumed(transfers=False):
            evaluate(x)


@contextlib.contextmanager
def _set_to(values: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for option, value in values.items():
            stack.enter_context(_MODES[option][0](value))
        yield
