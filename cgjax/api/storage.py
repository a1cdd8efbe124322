"""The form in which states are handed out, and so stored in checkpoints.

A state is a flat dictionary of arrays named by their paths. It reads the same in any checkpoint
library, hides its fields from `optax.tree.get`, and can be migrated name by name.
"""

from typing import Any

import jax
import jax.numpy as jnp

from cgjax.api import format_1
from cgjax.core.checks import is_traced
from cgjax.core.vectors import PyTree

FORMAT_VERSION = 4


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="-")


def by_name(tree: PyTree) -> dict[str, jax.Array]:
    """The leaves of a tree, by their paths."""
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def fresh(tree: PyTree) -> dict[str, jax.Array]:
    """`by_name`, with a buffer for each leaf, so that state and parameters can both be donated."""
    return jax.tree.map(jnp.copy, by_name(tree))


def fill(template: PyTree, arrays: dict[str, jax.Array]) -> PyTree:
    """A tree like `template` with the named leaves."""
    return jax.tree.map_with_path(lambda path, _: arrays[_name(path)], template)


def check_shapes(template: dict[str, Any], arrays: dict[str, jax.Array]) -> None:
    """Refuse a state that belongs to another solver."""
    expected = {name: leaf.shape for name, leaf in template.items()}
    found = {name: leaf.shape for name, leaf in arrays.items()}
    if expected != found:
        differing = sorted({name for name, _ in expected.items() ^ found.items()})
        raise ValueError(
            "state was made for other unknowns or other settings (method, memory, bounds, "
            f"history); it differs in {', '.join(differing[:4])}. Make it with this solver's init."
        )


def _number(version: Any) -> int:
    with jax.ensure_compile_time_eval():  # a jitted function may have closed over the state
        return int(version.max())


def check_version(version: Any) -> None:
    """Refuse a state from a later release."""
    if not is_traced(version) and _number(version) > FORMAT_VERSION:
        raise ValueError(
            f"state has format {_number(version)}, but this cgjax reads formats up to "
            f"{FORMAT_VERSION}. Upgrade cgjax."
        )


def current(version: Any, arrays: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The version and the arrays of a state of any released format, in format 2 at least.

    The arrays of a solve also need `migration.completed`, which depends on the problem.
    """
    check_version(version)
    if is_traced(version) or _number(version) < FORMAT_VERSION:
        version = jnp.maximum(version, FORMAT_VERSION)
    return version, format_1.upgraded(arrays) if format_1.is_format_1(arrays) else arrays
