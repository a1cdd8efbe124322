"""Reads `manifold`, and checks that a start can be moved onto it."""

import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.arguments.prefixes import leaf_name, per_leaf
from cgjax.core.checks import is_traced
from cgjax.core.layout import Layout
from cgjax.core.manifold import Manifold, Product
from cgjax.core.vectors import PyTree, Vector
from cgjax.geometry.manifolds import BUILT_IN
from cgjax.staging.traced import Traced

REQUIRED = ("project", "project_tangent")


class _TracedManifold(NamedTuple):
    """A user's manifold as it is now. What it closes over is treated as with `fun`."""

    project: Traced
    project_tangent: Traced
    retract: Traced
    embed: Traced
    coordinates: Traced


def read_manifolds(manifold: Any, x0: PyTree, x: Vector, layout: Layout) -> Product | None:
    """The manifold of each leaf; None if all are free."""
    if manifold is None:
        return None
    try:
        parts = per_leaf(manifold, x0, _is_whole)
    except (ValueError, TypeError) as error:
        raise ValueError(
            "manifold must be one of cgjax.manifolds, or a pytree prefix of x0 that holds them, "
            f"with None for free leaves: {error}"
        ) from error
    pairs = zip(parts, layout.leaves(x), strict=True)
    factors = tuple(None if m is None or leaf is None else _factor(m, leaf) for m, leaf in pairs)
    return Product(factors, layout.of_list()) if any(m is not None for m in factors) else None


def check_start(manifolds: Product | None, x0: PyTree, stacked: bool = False) -> None:
    """Refuse a finite start that has no point of its manifold near it, unless it is traced."""
    if manifolds is None:
        return
    factor: Any
    for index, (factor, leaf) in enumerate(
        zip(manifolds.factors, jax.tree.leaves(x0), strict=True)
    ):
        if factor is None or is_traced(leaf):
            continue
        built_in = isinstance(factor, BUILT_IN)
        with jax.ensure_compile_time_eval():
            fails = (_cannot_project_compiled if built_in else _cannot_project)(
                factor, leaf, stacked
            )
        if not is_traced(fails) and fails:
            where = f"{factor}: {factor._start}" if built_in else "its manifold: project gives NaN"
            which = "A start in " * stacked + leaf_name(x0, index)
            raise ValueError(f"{which} cannot be moved onto {where}.")


def _cannot_project(factor: Manifold, leaf: jax.Array, stacked: bool) -> jax.Array:
    moved = (jax.vmap(factor.project) if stacked else factor.project)(leaf)
    return jnp.isfinite(leaf).all() & ~jnp.isfinite(moved).all()


_cannot_project_compiled = jax.jit(_cannot_project, static_argnums=2)


def _is_whole(node: Any) -> bool:
    return hasattr(node, "project") or jax.tree_util.all_leaves([node])


def _factor(manifold: Any, leaf: jax.Array) -> Any:
    if type(manifold) in BUILT_IN:
        return manifold
    if isinstance(manifold, type):
        name = manifold.__name__
        raise TypeError(f"manifold is the class {name}; pass an instance: {name}().")
    methods = types.SimpleNamespace()
    for name in _TracedManifold._fields:
        method = getattr(manifold, name, None)
        inherited = getattr(method, "__func__", None) is getattr(Manifold, name)
        if name in REQUIRED and (method is None or inherited):
            raise TypeError(
                "manifold must hold members of cgjax.manifolds, None, or objects with the methods "
                f"project(x) and project_tangent(x, v), but {manifold!r} has no {name}."
            )
        setattr(methods, name, method or types.MethodType(getattr(Manifold, name), methods))
    return _TracedManifold(*(_trace(name, f, leaf) for name, f in vars(methods).items()))


def _trace(name: str, method: Callable[..., Any], leaf: jax.Array) -> Traced:
    def checked(*arrays: jax.Array) -> jax.Array:
        result = method(*arrays)
        if getattr(result, "shape", None) != leaf.shape or (
            jnp.iscomplexobj(result) != jnp.iscomplexobj(leaf)
        ):
            raise ValueError(
                f"The manifold's {name} must return an array like its leaf of x0, "
                f"{leaf.dtype}{list(leaf.shape)}, but returned {result!r}."
            )
        return jnp.asarray(result, leaf.dtype)

    return Traced.of(checked, *[leaf] * (1 if name == "project" else 2)).without_references()
