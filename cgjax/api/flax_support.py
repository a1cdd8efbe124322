"""Teaches `flax.serialization`, which goes by a registry of its own, about the library's states."""

import dataclasses
import functools
import importlib
from typing import Any


@functools.cache
def register(kind: type, fields: tuple[str, ...]) -> None:
    """Have Flax, if it is installed, save and restore these fields of a dataclass."""
    try:
        flax = importlib.import_module("flax.serialization")
    except (ImportError, AttributeError):  # absent, or made for another release of JAX
        return

    def save(state: Any) -> dict[str, Any]:
        return {name: flax.to_state_dict(getattr(state, name)) for name in fields}

    def restore(like: Any, saved: dict[str, Any]) -> Any:
        parts = {n: flax.from_state_dict(getattr(like, n), saved[n], name=n) for n in fields}
        return dataclasses.replace(like, **parts)

    flax.register_serialization_state(kind, save, restore, override=True)
