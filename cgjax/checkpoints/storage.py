"""The form in which states are handed out, and so stored in checkpoints.

A state is a flat dictionary of arrays, named as in `names.py`. It reads the same in any checkpoint
library, hides its fields from `optax.tree.get`, and can be migrated name by name.
"""

import dataclasses
import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cgjax.checkpoints import migration
from cgjax.checkpoints.names import names_of
from cgjax.core import presenter, trees
from cgjax.core.checks import is_traced
from cgjax.core.vectors import PyTree

FORMAT_VERSION = 5

# A pickle names the module of each class in it, and earlier releases had these under other names.
sys.modules["cgjax.api.presenting"] = presenter
sys.modules["cgjax.core.staging"] = trees


def by_name(tree: PyTree) -> dict[str, jax.Array]:
    """The leaves of a tree, by their stored names."""
    return dict(zip(names_of(tree), jax.tree.leaves(tree), strict=True))


def fresh(tree: PyTree) -> dict[str, jax.Array]:
    """`by_name`, with a buffer for each leaf, so that state and parameters can both be donated."""
    return jax.tree.map(jnp.copy, by_name(tree))


def fill(template: PyTree, arrays: dict[str, jax.Array]) -> PyTree:
    """A tree like `template` with the named leaves."""
    return jax.tree.unflatten(jax.tree.structure(template), [arrays[n] for n in names_of(template)])


def fill_checked(template: PyTree, arrays: dict[str, jax.Array]) -> PyTree:
    """`fill`, which first refuses a state that belongs to another solver."""
    expected = {name: leaf.shape for name, leaf in by_name(template).items()}
    found = {name: leaf.shape for name, leaf in arrays.items()}
    if expected != found:
        differing = sorted({name for name, _ in expected.items() ^ found.items()})
        raise ValueError(
            "state was made for other unknowns or other settings (method, memory, bounds, "
            f"history); it differs in {', '.join(differing[:4])}. Make it with this solver's init."
        )
    return fill(template, arrays)


def check_version(version: Any) -> bool:
    """Refuse a state from a later release. Returns whether it is known to have today's format."""
    if is_traced(version):
        return False
    with jax.ensure_compile_time_eval():  # A jitted function may have closed over the state.
        number = int(version.max())
    if number > FORMAT_VERSION:
        raise ValueError(
            f"state has format {number}, but this cgjax reads formats up to {FORMAT_VERSION}. "
            "Upgrade cgjax."
        )
    return number == FORMAT_VERSION


def current(
    version: Any, arrays: dict[str, Any], like: Callable[[], dict[str, Any]]
) -> tuple[Any, dict[str, Any]]:
    """The version and the arrays of a state of any released format, brought to today's.

    `like` gives the arrays of a fresh state of the same solve. It is called only for an old state.
    """
    if check_version(version):
        return version, arrays
    return jnp.maximum(version, FORMAT_VERSION), migration.upgraded_like(arrays, like)


@functools.cache
def register_with_flax(kind: type, fields: tuple[str, ...]) -> None:
    """Have `flax.serialization`, if it is installed, save and restore these dataclass fields."""
    try:
        flax = importlib.import_module("flax.serialization")
    except Exception:  # Flax is absent, or made for another release of JAX.
        return

    def save(state: Any) -> dict[str, Any]:
        return {name: flax.to_state_dict(getattr(state, name)) for name in fields}

    def restore(like: Any, saved: dict[str, Any]) -> Any:
        parts = {n: flax.from_state_dict(getattr(like, n), saved[n], name=n) for n in fields}
        return dataclasses.replace(like, **parts)

    flax.register_serialization_state(kind, save, restore, override=True)
