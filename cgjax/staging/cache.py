"""Keeps the most recent compiled programs, and nothing of the calls that they were made for."""

import collections
import contextlib
import contextvars
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

CAPACITY = 128

_entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
# An entry does not hold its function, which would keep the user's data alive. Whenever JAX has to
# trace, it traces the function of the call in progress.
_function: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("function")
# JAX would compile each host callback into the solve. The solve is given a number instead, and
# looks the callback up here, so that a new callback compiles nothing.
_callbacks: dict[int, Callable[..., Any]] = {}
_numbers = itertools.count()


class Jitted(NamedTuple):
    """A function, with the entry of the cache that compiles it."""

    function: Callable[..., Any]
    entry: Any

    def __call__(self, *arguments: Any) -> Any:
        return self._use(self.entry, arguments)

    def trace(self, *arguments: Any) -> jax.stages.Traced:
        """The trace for these arguments, which JAX keeps too."""
        return self._use(self.entry.trace, arguments)

    def _use(self, method: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        token = _function.set(self.function)
        try:
            return method(*arguments)
        finally:
            _function.reset(token)


def jitted(key: Hashable | None, function: Callable[..., Any], options: Any = None) -> Jitted:
    """`function` under `jit`, with these `options` for the compiler.

    It compiles once for each key, and None matches no key.
    """

    def solve(*arguments: Any) -> Any:
        return _function.get()(*arguments)

    with _lock:
        entry = _entries.pop(key, None) or jax.jit(solve, compiler_options=options)
        if key is not None:
            _entries[key] = entry
        while len(_entries) > CAPACITY:
            _entries.popitem(last=False)
    return Jitted(function, entry)


def relay(number: Any, *operands: Any) -> Any:
    """Call the host callback with this number, which `vmap` may have broadcast."""
    return _callbacks[np.asarray(number).flat[0]](*operands)


@contextlib.contextmanager
def registry() -> Iterator[Callable[[Callable[..., Any]], np.int32]]:
    """Gives a function that numbers callbacks, which `relay` can call until the block ends.

    JAX turns a callback's exception into one of its own. The block raises the original.
    """
    raised: list[Exception] = []
    with contextlib.ExitStack() as stack:

        def register(callback: Callable[..., Any]) -> np.int32:
            def watched(*operands: Any) -> Any:
                try:
                    return callback(*operands)
                except Exception as error:
                    raised.append(error)
                    raise

            number = next(_numbers) % 2**31
            _callbacks[number] = watched
            stack.callback(_callbacks.pop, number)
            return np.int32(number)

        try:
            yield register
        except Exception:
            if raised:
                raise raised[0] from None
            raise
