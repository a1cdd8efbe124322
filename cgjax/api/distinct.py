"""Groups the successes of many solves by the minimum that they reached."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cgjax.core.checks import check_range, is_traced
from cgjax.core.result import Result
from cgjax.core.trees import is_array


def distinct(
    results: Result, key: Callable[[Any], Any] | None, tol: float
) -> tuple[Result, jax.Array]:
    """What `MultistartResult.distinct` returns, from its `all`."""
    if is_traced(results):
        raise TypeError(
            "distinct() needs values, as they decide the size of its answer. Return the result "
            "from jit or vmap, and call it outside."
        )
    if np.ndim(results.status) != 1:
        raise ValueError("distinct() takes the result of one multistart, not a batch of them.")
    check_range("tol", tol, 0)
    count = len(results.status)

    def is_batched(leaf: Any) -> bool:
        return is_array(leaf) and leaf.shape[:1] == (count,)

    def coordinates(tree: Any) -> np.ndarray:
        treedef: Any
        leaves, treedef = jax.tree.flatten(tree)
        arrays = list(filter(is_batched, leaves))
        if key is not None:

            def of_one(arrays: list[Any]) -> Any:
                own = iter(arrays)
                return key(treedef.unflatten([next(own) if is_batched(v) else v for v in leaves]))

            arrays = jax.tree.leaves(jax.vmap(of_one)(arrays))
        return np.hstack([np.reshape(v, (count, -1)) for v in jax.device_get(arrays)])

    successes = np.flatnonzero(results.success)
    successes = successes[np.argsort(np.asarray(results.fun)[successes], kind="stable")]
    points = coordinates(results.x)[successes]
    leaders, counts = _groups(points, _limits(points, coordinates(results._starts), tol))
    chosen = successes[leaders]
    minima = jax.tree.map(
        lambda v: jax.device_put(np.asarray(v)[chosen]) if is_batched(v) else v, results
    )
    return minima, jax.device_put(counts.astype(np.int32))


def _limits(points: np.ndarray, starts: np.ndarray, tol: float) -> np.ndarray:
    """How far another point may be from each of these, in each coordinate."""
    with np.errstate(invalid="ignore"):
        ranges = np.nanmax(abs(starts - np.nanmedian(starts.real, 0)), 0, initial=0)
    scales = np.minimum(np.where(ranges > 0, ranges, 1), np.maximum(abs(points), 1))
    return tol * scales + 16 * np.finfo(np.result_type(points, np.float32)).eps * abs(points)


def _groups(points: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first point of each group, and its size. A point joins the first group that is near."""
    if not len(points):
        return np.zeros(0, int), np.zeros(0, int)
    # Only points that are near along one coordinate need to be compared, and sorting finds them.
    axis = np.argmax(np.std(points.real, 0) / limits.mean(0))
    line, order = points[:, axis].real, np.argsort(points[:, axis].real)
    firsts = np.searchsorted(line[order], line - limits[:, axis], "left")
    ends = np.searchsorted(line[order], line + limits[:, axis], "right")
    leaders = np.full(len(points), -1)
    for index in range(len(points)):
        if leaders[index] < 0:
            others = order[firsts[index] : ends[index]]
            others = others[leaders[others] < 0]
            leaders[others[(abs(points[others] - points[index]) <= limits[index]).all(1)]] = index
            leaders[index] = index
    return np.unique(leaders, return_counts=True)
