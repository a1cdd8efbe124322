"""Turns workarounds off, to test that results do not depend on them and to measure their gain."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any

import jax

WORKAROUNDS = (
    "one kernel",
    "few kernels",
    "short sums",
    "shared lanes",
    "in-place updates",
    "no folding",
    "shared code",
    "little effort",
)

_off: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("off", default=frozenset())


def is_on(name: str) -> bool:
    """Whether code that is being traced should use this workaround."""
    return name not in _off.get()


@contextlib.contextmanager
def without(*names: str) -> Iterator[None]:
    """Turn the named workarounds off for what is called in this block, even if it is jitted."""
    if unknown := set(names) - set(WORKAROUNDS):
        raise ValueError(f"Unknown workarounds {sorted(unknown)}. Known: {', '.join(WORKAROUNDS)}.")
    with locally_without(*names), _jax_cache_key()(_off.get()):
        yield


@contextlib.contextmanager
def locally_without(*names: str) -> Iterator[None]:
    """Like `without`, but a jitted function that JAX has already traced is not traced again."""
    token = _off.set(_off.get().union(names))
    try:
        yield
    finally:
        _off.reset(token)


@functools.cache
def _jax_cache_key() -> Any:
    """A context whose value keys JAX's caches, so that no trace is reused under other switches.

    It is made at first use, because making it is not thread-safe and most programs never need it.
    """
    return jax.make_user_context(frozenset())
