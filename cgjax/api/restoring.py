"""`restore_state`."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api.optax_direction import ScaleByConjugateGradientState
from cgjax.api.optax_solver import NonlinearCGState
from cgjax.api.stepping import SolverState
from cgjax.checkpoints import migration, storage
from cgjax.staging import checking

T = TypeVar("T")
Path = tuple[str, ...]

STATES = (SolverState, NonlinearCGState, ScaleByConjugateGradientState)


@checking.suspended
def restore_state(saved: Any, like: T) -> T:
    """A solver or optax state from a checkpoint of this or any earlier release.

    Args:
        saved: What a checkpoint library read without a target: nested containers, as from Orbax
            or Flax; a mapping from paths to arrays, as from `np.load`; the leaves in their order;
            or an unpickled state.
        like: A fresh state of the same solver, or any pytree that holds such states, like an
            optax chain's state beside the parameters.

    Returns:
        A tree like `like`, with the values of `saved`.

    Examples:
        >>> import cgjax, jax
        >>> solver = cgjax.solver(lambda x: (x - 2) ** 4)
        >>> leaves = jax.tree.leaves(solver.step(solver.init(0.0)))
        >>> print(solver.result(cgjax.restore_state(leaves, solver.init(0.0))).nit)
        1
    """
    wanted, found = _by_path(like), _by_path(dict(saved) if isinstance(saved, Mapping) else saved)
    nodes = jax.tree.leaves_with_path(like, is_leaf=lambda node: isinstance(node, STATES))
    states = {_path(keys): node for keys, node in nodes if isinstance(node, STATES)}
    if found.keys() != wanted.keys() and (leaves := _in_order(found)) is not None:
        found = dict(_named(leaves, list(wanted), states))
    for place, state in states.items():
        found = _upgraded(found, place, state.arrays)
    if differing := sorted(found.keys() ^ wanted.keys()):
        raise ValueError(
            "saved and like hold different trees, as from other unknowns or other settings "
            f"(method, memory, bounds, history): only one has {'/'.join(differing[0])}."
        )
    leaves = [_conformed(found[path], model, path) for path, model in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _path(keys: Any) -> Path:
    """The words of a path, whether it was nested or written out as one key."""
    text = jax.tree_util.keystr(keys, simple=True, separator="/")
    return tuple(re.findall(r"""[^][./'"]+""", text))


def _by_path(tree: Any) -> dict[Path, Any]:
    return {_path(keys): leaf for keys, leaf in jax.tree.leaves_with_path(tree)}


def _in_order(found: dict[Path, Any]) -> list[Any] | None:
    """The leaves in order, if they are only numbered, as in a list or from `np.savez`."""
    numbers = [re.fullmatch(r"[a-z_]*(\d+)", "/".join(path)) for path in found]
    ranked = {int(n[1]): leaf for n, leaf in zip(numbers, found.values(), strict=True) if n}
    return [ranked[rank] for rank in sorted(ranked)] if len(ranked) == len(found) else None


def _named(
    leaves: list[Any], paths: list[Path], states: dict[Path, Any]
) -> Iterator[tuple[Path, Any]]:
    """Name the leaves. In every format, a state's version comes before its arrays."""
    version, used = storage.FORMAT_VERSION, 0
    for path in paths:
        own = [path]
        if path[:-2] in states and path[-2:-1] == ("arrays",) and version < storage.FORMAT_VERSION:
            like = states[path[:-2]].arrays
            old = _earlier_names(like, version, leaves[used:]) if path[-1] == min(like) else []
            own = [(*path[:-1], name) for name in old]
        for name, leaf in zip(own, leaves[used:], strict=False):
            if name[:-1] in states and name[-1] == "version":
                version = np.asarray(leaf).max()
            used += 1
            yield name, leaf
    if used < len(leaves):
        raise ValueError("saved has more leaves than like, as from other settings or unknowns.")


def _earlier_names(like: dict[str, Any], version: int, leaves: list[Any]) -> list[str]:
    """What an earlier format called the arrays with which `leaves` begins.

    Earlier formats had parts in only some solves, which only the types of the leaves reveal.
    """

    def kind(leaf: Any) -> tuple[Any, bool]:
        return np.shape(leaf), jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)

    def fits(names: list[str]) -> bool:
        pairs = zip(names, leaves, strict=False)
        agree = all(kind(leaf) == kind(like[name]) for name, leaf in pairs if name in like)
        return agree and len(names) <= len(leaves)

    candidates = list(migration.earlier_names(like, version))
    return next(filter(fits, candidates), candidates[0])


def _upgraded(found: dict[Path, Any], place: Path, like: dict[str, Any]) -> dict[Path, Any]:
    """`found`, with the state at `place` in the present format."""
    version, folder = (*place, "version"), (*place, "arrays")
    if version not in found:
        return found
    arrays = {path[-1]: leaf for path, leaf in found.items() if path[:-1] == folder}
    number, arrays = storage.current(np.asarray(found[version]), arrays, lambda: like)
    others = {path: leaf for path, leaf in found.items() if path[:-1] != folder}
    return others | {version: number} | {(*folder, name): leaf for name, leaf in arrays.items()}


def _conformed(leaf: Any, model: Any, path: Path) -> Any:
    if not hasattr(model, "shape"):
        return leaf
    if np.shape(leaf) != model.shape:
        raise ValueError(
            f"{'/'.join(path)} has shape {np.shape(leaf)} in saved, but {model.shape} in like. "
            "Make like with the same unknowns, memory and batch."
        )
    # Each leaf is copied, so that no two share a buffer and the state can be donated.
    array = jnp.array(leaf, model.dtype)
    return jax.device_put(array, model.sharding) if getattr(model, "committed", False) else array
