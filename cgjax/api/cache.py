"""Keeps traced and compiled solves, for as long as their functions live and room remains."""

import collections
import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax

from cgjax.api import snapshot
from cgjax.api.snapshot import Snapshot
from cgjax.api.tracing import Traced

CAPACITY = 64


@dataclasses.dataclass
class Entry:
    """One traced problem, and the compiled functions of it."""

    traced: Traced
    seen: Snapshot
    compiled: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    watchers: list[Any] = dataclasses.field(default_factory=list)

    def jitted(self, function: Callable[..., Any], *static: Hashable) -> Any:
        """`function` under a `jit` of its own, so that JAX's caches of it go with this entry."""
        key = (function, *static)
        if key not in self.compiled:
            self.compiled[key] = jax.jit(functools.partial(function, *static))
        return self.compiled[key]


_entries: collections.OrderedDict[Hashable, Entry] = collections.OrderedDict()
_lock = threading.RLock()


def find(key: Hashable, now: Snapshot) -> Entry | None:
    """The entry for `key`, unless what its functions refer to has changed."""
    with _lock:
        try:
            entry = _entries.get(key)
        except TypeError:  # a method that holds arrays cannot be a key
            return None
        if entry is None or not snapshot.still_holds(entry.seen, now):
            return None
        _entries.move_to_end(key)
        return entry


def keep(key: Hashable, entry: Entry, owners: Iterable[Any]) -> None:
    """Store an entry until one of its owners is collected, or newer entries crowd it out."""
    with _lock:
        try:
            _entries[key] = entry
        except TypeError:
            return
        while len(_entries) > CAPACITY:
            _entries.popitem(last=False)
    forget = functools.partial(_entries.pop, key)  # the dead reference serves as the default
    for owner in owners:
        try:
            target = getattr(owner, "__self__", owner)
            entry.watchers.append(weakref.ref(target, forget))
        except TypeError:  # it cannot be watched, and the key holds on to it
            continue
