"""What a solve inside `jax.shard_map` has to know about the mesh axes.

There, the type of an array includes the mesh axes along which it differs between devices. The
branches of a conditional must agree on them, and so must a loop's carry before and after a pass.
"""

from typing import Any, TypeVar

import jax
from jax.extend.core import subjaxprs

T = TypeVar("T")

# A primitive exchanges data between devices if its name starts with one of these.
COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_gather", "all_to_all", "reduce_scatter")


def varying_type(array_type: Any) -> frozenset[str]:
    """The axes along which an array of this type differs between devices."""
    return frozenset(array_type.mat.varying)


def varying(array: Any) -> frozenset[str]:
    """The axes along which `array` differs between devices."""
    return varying_type(jax.typeof(array))


def vary(tree: T, axes: frozenset[str]) -> T:
    """Mark every leaf as differing along `axes`, as a loop's carry must be from the start."""

    def mark(leaf: jax.Array) -> jax.Array:
        missing = tuple(sorted(axes - varying(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def communicating(jaxpr: Any) -> frozenset[str]:
    """The axes across which a program exchanges data."""
    axes: set[str] = set()
    for equation in jaxpr.eqns:
        if equation.primitive.name.startswith(COLLECTIVES):
            names = equation.params.get("axes", equation.params.get("axis_name", ()))
            axes.update(names if isinstance(names, tuple) else (names,))
    for inner in subjaxprs(jaxpr):
        axes |= communicating(inner)
    return frozenset(axes)
