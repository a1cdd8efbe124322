"""What pickle and `flax.serialization` must be told in order to open the library's states."""

import dataclasses
import functools
import importlib
import sys
from typing import Any

from cgjax.core import presenter, trees

# A pickle names the module of each class in it, and earlier releases had these under other names.
sys.modules["cgjax.api.presenting"] = presenter
sys.modules["cgjax.core.staging"] = trees


@functools.cache
def register_with_flax(kind: type, fields: tuple[str, ...]) -> None:
    """Have Flax, if it is installed, save and restore these fields of a dataclass."""
    try:
        flax = importlib.import_module("flax.serialization")
    except (ImportError, AttributeError):  # Flax is absent, or made for another release of JAX.
        return

    def save(state: Any) -> dict[str, Any]:
        return {name: flax.to_state_dict(getattr(state, name)) for name in fields}

    def restore(like: Any, saved: dict[str, Any]) -> Any:
        parts = {n: flax.from_state_dict(getattr(like, n), saved[n], name=n) for n in fields}
        return dataclasses.replace(like, **parts)

    flax.register_serialization_state(kind, save, restore, override=True)
