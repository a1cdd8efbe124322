"""Turns workarounds off, to test that results do not depend on them and to measure their gain."""

import contextlib
import contextvars
from collections.abc import Iterator

WORKAROUNDS = ("few kernels", "short sums", "joint sums", "shared lanes", "in-place updates")

_off: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("off", default=frozenset())


def is_on(name: str) -> bool:
    """Whether code that is being traced should use this workaround."""
    return name not in _off.get()


def turned_off() -> frozenset[str]:
    """The workarounds that are off. A compiled solve is reused only while these are the same."""
    return _off.get()


@contextlib.contextmanager
def without(*names: str) -> Iterator[None]:
    """Solves that are traced in this block do not use the named workarounds."""
    if unknown := set(names) - set(WORKAROUNDS):
        raise ValueError(f"Unknown workarounds {sorted(unknown)}. Known: {', '.join(WORKAROUNDS)}.")
    token = _off.set(_off.get().union(names))
    try:
        yield
    finally:
        _off.reset(token)
