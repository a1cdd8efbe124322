"""Keeps the most recent compiled solves, and nothing of the calls that they were made for."""

import collections
import contextvars
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

CAPACITY = 64

_entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
# An entry does not hold its function. Whenever JAX has to trace, as it does after a change of its
# configuration, it traces that of the call in progress.
_function: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("function")


def call(key: Hashable | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` under `jit`, compiled once for each key. None is never a match."""
    compiled = _new_entry() if key is None else _entry(key)
    token = _function.set(function)
    try:
        return compiled(*arguments)
    finally:
        _function.reset(token)


def _entry(key: Hashable) -> Callable[..., Any]:
    with _lock:
        entry = _entries[key] = _entries.pop(key, None) or _new_entry()
        while len(_entries) > CAPACITY:
            _entries.popitem(last=False)
    return entry


def _new_entry() -> Callable[..., Any]:
    """A `jit` of its own, so that JAX's caches of it go when it does."""

    def solve(*arguments: Any) -> Any:
        return _function.get()(*arguments)

    return jax.jit(solve)
