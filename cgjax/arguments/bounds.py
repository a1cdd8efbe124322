"""Reads `bounds` in each of its forms, and refuses what could be read two ways."""

import math
from collections.abc import Collection, Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.arguments.prefixes import spread
from cgjax.core.box import Box
from cgjax.core.checks import closest, is_traced
from cgjax.core.layout import Layout
from cgjax.core.manifold import Product
from cgjax.core.trees import ARRAY_TYPES, is_array, is_numeric
from cgjax.core.vectors import PyTree

FORMS = "(lower, upper), a scipy.optimize.Bounds, or one (min, max) pair per unknown"


def read_bounds(bounds: Any, x0: PyTree, layout: Layout, manifolds: Product | None = None) -> Box:
    """The box that `bounds` describes, shaped like the unknowns."""
    with jax.ensure_compile_time_eval():
        sides = zip(_sides(bounds, x0), (-math.inf, math.inf), strict=True)
        box = Box(*(spread("bounds", *side, x0, layout, manifolds) for side in sides))
        if not is_traced(box):
            if not all(map(_has_room, *box)):
                raise ValueError(
                    "bounds leave no room: a lower bound exceeds its upper bound, or one is NaN. "
                    "Use None or inf where there is no bound."
                )
            return box
    # Traced bounds cannot raise an error. With NaN, an empty box ends in a failure status instead.
    return Box(tuple(jnp.where(a <= b, a, jnp.nan) for a, b in zip(*box, strict=True)), box.upper)


def as_in_fits(bounds: Any, x0: PyTree) -> Any:
    """The bounds of a fit, where two pairs for two unknowns are (lower, upper), as in SciPy's."""
    is_sequence = isinstance(bounds, (list, tuple)) or (is_array(bounds) and np.ndim(bounds) == 2)
    has_two_unknowns = isinstance(x0, jax.Array) and x0.size == 2
    if not (has_two_unknowns and is_sequence and len(bounds) == 2 and all(map(_is_pair, bounds))):
        return bounds
    are_tuples = all(isinstance(item, tuple) for item in bounds)
    # SciPy's fits take no None, so two tuples that hold one are a pair for each unknown.
    if are_tuples and any(end is None for end in (*bounds[0], *bounds[1])):
        return bounds
    sides = [
        [end if v is None else v for v in side]
        for side, end in zip(bounds, (-math.inf, math.inf), strict=True)
    ]
    (lower, upper), is_known = sides, not is_traced(bounds)
    if isinstance(bounds, list) and are_tuples:
        # In `minimize` this is a pair for each unknown. It is so here if SciPy would refuse it.
        if is_known and (lower[1] == upper[0] or not np.less(lower, upper).all()):
            return bounds
    elif isinstance(bounds, tuple) and all(map(is_array, bounds)):
        return bounds
    elif not (is_known and np.array_equal(lower, upper)):
        return SimpleNamespace(lb=lower, ub=upper)
    raise ValueError(
        "bounds is ambiguous: with two unknowns, SciPy's least_squares reads [(a, b), (c, d)] as "
        "(lower, upper), and its minimize as a (min, max) pair for each. Write ([a, b], [c, d]) "
        "for the first meaning, and ([a, c], [b, d]) for the second."
    )


def check_bound_keys(bounds: Mapping[str, Any], known: Collection[Any], owner: str) -> None:
    """Refuse a key of the bounds that is not among the `known`."""
    for key in bounds:
        if key not in known:
            raise ValueError(
                f"bounds has the key {key!r}, which is not among {owner}.{closest(key, known)}"
            )


def pair_of(key: Any, given: Any) -> tuple[Any, Any]:
    """The lower and the upper bound that a dictionary of bounds gives under this key."""
    if given is None:
        return None, None
    is_sequence = isinstance(given, (tuple, list)) or (is_array(given) and given.ndim > 0)
    if not is_sequence or len(given) != 2:
        raise ValueError(
            f"bounds[{key!r}] must be a pair (lower, upper), with None for no bound and equal "
            f"bounds to fix the unknown; got {given!r}."
        )
    return given[0], given[1]


def _by_key(bounds: Mapping[Any, Any], x0: PyTree) -> tuple[Any, Any]:
    """(lower, upper), from pairs for some keys of a dictionary, which may be nested."""
    if not isinstance(x0, Mapping):
        raise TypeError(f"bounds has the keys {list(bounds)}, but x0 is no dictionary there.")
    check_bound_keys(bounds, x0, "those of the start")
    treedef: Any
    keyed, treedef = jax.tree.flatten_with_path(x0, is_leaf=lambda node: node is not x0)
    pairs = [
        _by_key(own, node)
        if isinstance(own := bounds.get(step.key), Mapping)
        else pair_of(step.key, own)
        for (step,), node in keyed
    ]
    lower, upper = map(treedef.unflatten, zip(*pairs, strict=True))
    return lower, upper


def _has_room(low: Any, high: Any) -> Any:
    return ((low <= high) & (low < math.inf) & (high > -math.inf)).all()


def _is_pair(item: Any) -> bool:
    if isinstance(item, ARRAY_TYPES):
        return item.shape == (2,)
    is_end = lambda end: end is None or (is_numeric(end) and np.ndim(end) == 0)  # noqa: E731
    return isinstance(item, (list, tuple)) and len(item) == 2 and all(map(is_end, item))


def _sides(bounds: Any, x0: PyTree) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if isinstance(bounds, Mapping):
        return _by_key(bounds, x0)
    if isinstance(bounds, Iterator):
        bounds = list(bounds)
    is_table = isinstance(bounds, ARRAY_TYPES)
    if not (isinstance(bounds, (list, tuple)) or (is_table and np.ndim(bounds) > 0)):
        raise TypeError(f"bounds must be {FORMS}; got {bounds!r}.")
    pairs = bounds.shape[1:] == (2,) if is_table else all(map(_is_pair, bounds))  # type: ignore[union-attr]
    if pairs and isinstance(x0, jax.Array) and len(bounds) in (1, x0.size):
        if len(bounds) != 2 or _two_pairs_are_scipy(bounds):
            return bounds.T if is_table else zip(*bounds, strict=True)  # type: ignore[return-value, union-attr]
    elif pairs and (isinstance(bounds, list) or len(bounds) != 2):
        wanted = f"{x0.size} of them" if isinstance(x0, jax.Array) else "x0 to be a single array"
        raise ValueError(
            f"bounds holds {len(bounds)} (min, max) pairs, a form that needs {wanted}. "
            "Or pass the tuple (lower, upper)."
        )
    if len(bounds) != 2:
        raise ValueError(f"bounds must be {FORMS}; got {len(bounds)} items.")
    return bounds[0], bounds[1]


def _two_pairs_are_scipy(bounds: Any) -> bool:
    """Whether two pairs for two unknowns are SciPy's (min, max), and not (lower, upper)."""
    if isinstance(bounds, tuple) and all(isinstance(item, ARRAY_TYPES) for item in bounds):
        return False
    if isinstance(bounds, list) and all(isinstance(item, tuple) for item in bounds):
        return True
    if all(isinstance(item, tuple) for item in bounds) and any(v is None for v in sum(bounds, ())):
        return True
    if not is_traced(bounds) and bounds[0][1] == bounds[1][0]:
        return True  # Both readings give the same bounds.
    raise ValueError(
        "bounds is ambiguous: with two unknowns, two pairs may be (lower, upper) or SciPy's "
        "(min, max) for each. Pass a tuple of two arrays for the first, or a list of two tuples "
        "for the second."
    )
