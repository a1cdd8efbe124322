"""Keeps the most recent compiled solves, and nothing of the calls that they were made for."""

import collections
import contextlib
import contextvars
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

CAPACITY = 64

_entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
# An entry does not hold its function, which would keep the user's data alive. Whenever JAX has to
# trace, it traces the function of the call in progress.
_function: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("function")
# JAX would compile each host callback into the solve. The solve is given a number instead, and
# looks the callback up here, so that a new callback compiles nothing.
_callbacks: dict[int, Callable[..., Any]] = {}
_numbers = itertools.count()


@contextlib.contextmanager
def jitted(key: Hashable | None, function: Callable[..., Any]) -> Iterator[Any]:
    """`function` under `jit`, for this block. It compiles once for each key; None matches none."""

    def solve(*arguments: Any) -> Any:
        return _function.get()(*arguments)

    with _lock:
        compiled = _entries.pop(key, None) or jax.jit(solve)
        if key is not None:
            _entries[key] = compiled
        while len(_entries) > CAPACITY:
            _entries.popitem(last=False)
    token = _function.set(function)
    try:
        yield compiled
    finally:
        _function.reset(token)


def relay(number: Any, *operands: Any) -> Any:
    """Call the host callback with this number, which `vmap` may have broadcast."""
    return _callbacks[np.asarray(number).flat[0]](*operands)


@contextlib.contextmanager
def registry() -> Iterator[Callable[[Callable[..., Any]], np.int32]]:
    """Gives a function that numbers callbacks, which `relay` can call until the block ends."""
    with contextlib.ExitStack() as stack:

        def register(callback: Callable[..., Any]) -> np.int32:
            number = next(_numbers) % 2**31
            _callbacks[number] = callback
            stack.callback(_callbacks.pop, number)
            return np.int32(number)

        yield register
