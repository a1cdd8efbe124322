"""The report of `Result.summary`."""

import enum
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from cgjax.core.trees import is_array

# The report lists at most this many unknowns, and this many correlations.
MOST_UNKNOWNS, MOST_CORRELATIONS = 200, 10
# A correlation is strong from this size.
STRONG = 0.5


class Place(enum.IntEnum):
    """Where an unknown is among its bounds."""

    FREE = 0
    FIXED = 1
    AT_LOWER = 2
    AT_UPPER = 3


REMARKS = ("", "fixed", "at its lower bound", "at its upper bound")


class Text(str):
    """A string that a prompt or a notebook shows as it prints."""

    __repr__ = str.__str__


def table(rows: Sequence[Sequence[Any]], left: Sequence[int] = (0,)) -> str:
    """Aligned columns. Those numbered in `left` are flush left, and the others flush right."""
    cells = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust if index in left else str.rjust for index in range(len(widths))]
    lines = (
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
        for row in cells
    )
    return "\n".join(map(str.rstrip, lines))


def summary(result: Any) -> Text:
    """The report of a `Result` that holds one solve."""
    if isinstance(result.status, jax.core.Tracer):
        raise TypeError("summary() needs values. Return the result from jit, and call it outside.")
    if np.ndim(result.status):
        raise ValueError(
            "summary() describes one solve, but this result holds a batch. Pick one with "
            "jax.tree.map(lambda leaf: leaf[0], result)."
        )
    # The leaves that were not solved for have no gradient, error or place.
    shaped = (v for v in (result.stderr, result._places, result.jac) if v is not None)
    solved = {path for path, _ in jax.tree.leaves_with_path(next(shaped, result.x))}
    leaves = [(p, v) for p, v in jax.tree.leaves_with_path(result.x) if p in solved and is_array(v)]
    values = _entries([leaf for _, leaf in leaves])
    places = np.zeros(len(values), int) if result._places is None else _entries(result._places)
    errors = None if result.stderr is None else _entries(result.stderr)
    names = result._names or _names(leaves, len(values) if errors is not None else MOST_UNKNOWNS)
    parts = [
        f"{result.method}: {result.message}\n{_counts(result)}",
        _quality(result, int(np.sum(places != Place.FIXED))),
        _unknowns(names, values, errors, places),
    ]
    if errors is not None:
        parts.append(_correlations(names, np.asarray(result.cov), errors))
    return Text("\n\n".join(filter(None, parts)))


def _entries(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.device_get(jax.tree.leaves(tree))])


def _names(leaves: list[tuple[Any, Any]], count: int) -> list[str]:
    def all_names() -> Iterator[str]:
        for path, leaf in leaves:
            stem = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
            yield from (
                stem + (str(list(index)) if index else "") for index in np.ndindex(leaf.shape)
            )

    return [name for _, name in zip(range(count), all_names(), strict=False)]


def _counts(result: Any) -> str:
    counts = {
        "steps": result.nit,
        "calls": result.nfev,
        "gradients" if result.cost is None else "Jacobians": result.njev or None,
        "restarts": result.nrestart or None,
    }
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count is not None)


def _quality(result: Any, free: int) -> str:
    if result.cost is not None:
        sizes = (np.size(v) * (1 + np.iscomplexobj(v)) for v in jax.tree.leaves(result.fun))
        rows = sum(sizes) if result._rows is None else int(result._rows)
        squares, freedom = 2 * float(result.cost), rows - free
        reduced = f"{squares / freedom:.6g}" if freedom > 0 else "undefined"
        lines = [("data", rows), ("free unknowns", free), ("χ²", f"{squares:.6g}")]
        return table([*lines, ("reduced χ²", reduced)])
    if result.jac is None:
        return f"largest residual  {np.abs(_entries(result.fun)).max():.3g}"
    violation = result.constr_violation
    further = [] if violation is None else [("violation", f"{float(violation):.3g}")]
    return table([("f", f"{float(result.fun):.10g}"), *further])


def _unknowns(
    names: Sequence[str], values: np.ndarray, errors: np.ndarray | None, places: np.ndarray
) -> str:
    rows = [["unknown", "value", *([] if errors is None else ["error"]), ""]]
    for index, name in enumerate(names[:MOST_UNKNOWNS]):
        error = math.nan if errors is None else float(errors[index])
        shown = [] if errors is None else [f"{error:.3g}"]
        rows.append([name, _with_digits(values[index], error), *shown, REMARKS[places[index]]])
    text, hidden = table(rows, left=(0, len(rows[0]) - 1)), len(values) - MOST_UNKNOWNS
    return f"{text}\n… and {hidden} more" if hidden > 0 else text


def _with_digits(value: Any, error: float) -> str:
    """The value to six digits, or to as many as reach the third digit of its error."""
    is_known = 0 < error < math.inf and 0 < abs(value) < math.inf
    needed = 3 + math.ceil(math.log10(abs(value)) - math.log10(error)) if is_known else 0
    return f"{value:.{min(max(needed, 6), np.finfo(value.dtype).precision + 2)}g}"


def _correlations(names: Sequence[str], cov: np.ndarray, errors: np.ndarray) -> str:
    with np.errstate(all="ignore"):
        correlations = np.triu(cov / errors[:, None] / errors[None], 1)
    rows, columns = np.nonzero(abs(correlations) >= STRONG)
    strongest = np.argsort(-abs(correlations[rows, columns]), kind="stable")[:MOST_CORRELATIONS]
    lines = [
        (names[i], names[j], f"{correlations[i, j]:+.3f}")
        for i, j in zip(rows[strongest], columns[strongest], strict=True)
    ]
    more = f"\n… and {len(rows) - len(lines)} more" if len(rows) > len(lines) else ""
    if not lines:
        return f"no correlation of {STRONG} or more" if np.isfinite(errors).all() else ""
    return f"correlations of {STRONG} or more\n{table(lines, left=(0, 1))}{more}"
