"""Notices when a function's globals, closure or attributes have been rebound since it was traced.

`jax.jit` would go on using the old values, and the solve would succeed on the wrong problem.
"""

import collections
import contextlib
import functools
import itertools
import sys
import sysconfig
import types
import weakref
import zlib
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

Snapshot: TypeAlias = dict[tuple[Hashable, ...], Any]

MAX_NODES, MAX_DEPTH, MAX_ITEMS = 400, 5, 32
COMPARE_BYTES_UP_TO = 2**26  # larger NumPy arrays are sampled, to notice most changes in place
LIBRARY_FOLDERS = (*map(sysconfig.get_path, ("stdlib", "purelib")), *jax.__path__)
BY_VALUE = (bool, int, float, complex, str, bytes, type(None), np.generic)


class Identity:
    """Equal for the same object only, which it does not keep alive if it can help it."""

    def __init__(self, target: Any) -> None:
        self._id = id(target)
        try:
            self.get: Any = weakref.ref(target)
        except TypeError:
            self.get = lambda: target

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.get() is other.get() is not None


def token(value: Any) -> Hashable:
    """What must stay equal for a traced function that used `value` to stay right."""
    if isinstance(value, BY_VALUE):
        return f"{type(value).__name__} {value!r}"
    if isinstance(value, types.MethodType):
        return Identity(value.__self__), Identity(value.__func__)
    return Identity(value)


def take(roots: Iterable[Any]) -> Snapshot:
    """Tokens of what the roots refer to, nearest first."""
    snapshot: Snapshot = {}
    queue = collections.deque(((index,), root) for index, root in enumerate(roots))
    seen = set()
    while queue and len(snapshot) < MAX_NODES:
        path, node = queue.popleft()
        snapshot[path] = _fingerprint(node)
        if id(node) not in seen and len(path) <= MAX_DEPTH:
            seen.add(id(node))
            queue.extend(((*path, name), child) for name, child in _references(node))  # type: ignore[misc]
    return snapshot


def steady(before: Snapshot, after: Snapshot) -> Snapshot:
    """What tracing left unchanged. A function's own counters and logs are not its inputs."""
    return {path: old for path, old in before.items() if path in after and after[path] == old}


def still_holds(old: Snapshot, new: Snapshot) -> bool:
    """Whether everything in `old` is as it was."""
    return all(new.get(path, value) == value for path, value in old.items())


def _fingerprint(node: Any) -> Hashable:
    if isinstance(node, np.ndarray) and node.dtype != object:
        stride = 1 + node.nbytes // COMPARE_BYTES_UP_TO
        return Identity(node), zlib.crc32((node if stride == 1 else node.flat[::stride]).tobytes())
    if type(node) in (list, tuple, dict):
        # Only the first items are followed further, but numbers are cheap to cover in full.
        items = node.values() if isinstance(node, dict) else node
        return len(node), hash(tuple(item for item in items if isinstance(item, (int, float))))
    return token(node)


def _references(node: Any) -> Iterator[tuple[Hashable, Any]]:
    if isinstance(node, (*BY_VALUE, np.ndarray, jax.Array)):
        return
    if isinstance(node, types.FunctionType):
        for name, cell in zip(node.__code__.co_freevars, node.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not yet assigned
                yield name, cell.cell_contents
        if _is_users(node.__globals__):
            names = [name for name in _names_read(node.__code__) if name in node.__globals__]
            yield from ((name, node.__globals__[name]) for name in names)
    elif isinstance(node, types.MethodType):
        yield from enumerate((node.__self__, node.__func__))
    elif isinstance(node, functools.partial):
        yield from enumerate((node.func, node.args, node.keywords))
    elif isinstance(node, (list, tuple)):
        yield from enumerate(node[:MAX_ITEMS])
    elif isinstance(node, dict):
        yield from itertools.islice(node.items(), MAX_ITEMS)
    elif not isinstance(node, types.ModuleType) or _is_users(vars(node)):
        attributes = dict(getattr(node, "__dict__", {}))
        home = sys.modules.get(type(node).__module__)
        if home is not None and _is_users(vars(home)):
            attributes = {**vars(type(node)), **attributes}
        public = (
            pair for pair in attributes.items() if pair[0] == "__call__" or pair[0][:2] != "__"
        )
        yield from itertools.islice(public, MAX_ITEMS)


def _is_users(namespace: dict[str, Any]) -> bool:
    """Whether a module is the user's own. The globals of libraries are no problem data."""
    file = namespace.get("__file__")
    return not file.startswith(LIBRARY_FOLDERS) if file else namespace.get("__name__") != "builtins"


def _names_read(code: types.CodeType) -> list[str]:
    nested = (const for const in code.co_consts if isinstance(const, types.CodeType))
    return [*code.co_names, *(name for const in nested for name in _names_read(const))]
