"""Orders the unknowns so that the entries of a symmetric matrix lie in a narrow band.

The unknowns with by far the most neighbours are tried as a border, and the others are ordered by
reverse Cuthill–McKee or left as they are. Of the orders that fit the limits, the cheapest to factor
is taken. If none fits, only blocks on the diagonal are kept, which stay positive definite.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cgjax.linalg.band import Band, BandShape

# A factor may have this many entries, which take 256 MB in float64, unless its blocks are narrow.
MOST_ENTRIES = 2**25
# Its blocks are at most this wide, and its border has at most twice as many unknowns.
WIDEST = 512
# Blocks are at least this wide, as each takes a step of a loop.
NARROWEST = 12
# Blocks on the diagonal alone are this wide. Most small groups of unknowns then lie within one.
DIAGONAL_WIDTH = 36
# Unknowns are tried as a border if they have this many times the median number of neighbours.
CROWDED = 4


class Order(NamedTuple):
    """The `unknowns` in order, of which the last make up the border of the shape."""

    unknowns: np.ndarray
    shape: BandShape

    @classmethod
    def of(cls, inner: np.ndarray, border: np.ndarray, width: int) -> "Order":
        """The order with blocks of at least this width."""
        width = min(max(width, NARROWEST), len(inner))
        shape = BandShape(blocks=-(-len(inner) // width), width=width, border=len(border))
        return cls(np.concatenate([inner, border]), shape)

    @property
    def fits(self) -> bool:
        _, width, border = self.shape
        is_small = self.shape.starts[-1] <= MOST_ENTRIES or 2 * width + border <= 2 * DIAGONAL_WIDTH
        return is_small and width <= WIDEST and border <= 2 * WIDEST

    @property
    def cost(self) -> int:
        """About the number of products of numbers that a factorisation takes."""
        blocks, width, border = self.shape
        return blocks * width * (3 * width**2 + 2 * width * border + border**2) + border**3

    @property
    def positions(self) -> np.ndarray:
        """The row of each unknown. The border follows the rows that fill up the last block."""
        (blocks, width, border), size = self.shape, len(self.unknowns)
        rows = np.concatenate([np.arange(size - border), blocks * width + np.arange(border)])
        return rows[np.argsort(self.unknowns)]


def band_of(size: int, rows: np.ndarray, columns: np.ndarray) -> tuple[Band, np.ndarray]:
    """The band for entries in these places, which may repeat, and the band's entry for each.

    That is −1 for those that the band leaves out.
    """
    keys = np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns)
    keys, targets = np.unique(keys, return_inverse=True)
    rows, columns = np.divmod(keys, size)
    graph = scipy.sparse.csr_array((np.ones(len(keys), bool), (rows, columns)), (size, size))
    graph = (graph + graph.T).tocsr()
    is_kept = rows != columns
    if fitting := [order for order in _orders(graph) if order.fits]:
        order = min(fitting, key=lambda order: order.cost)
    else:
        orders = [Order.of(inner, inner[:0], DIAGONAL_WIDTH) for inner in _arrangements(graph)]
        order = max(orders, key=lambda order: _share_block(order, rows, columns).sum())
        is_kept &= _share_block(order, rows, columns)
    entries = np.where(is_kept, size + np.cumsum(is_kept) - 1, np.where(rows == columns, rows, -1))
    rows, columns = (np.concatenate([np.arange(size), v[is_kept]]) for v in (rows, columns))
    return _band(order, rows, columns), entries[targets]


def _orders(graph: Any) -> Iterator[Order]:
    """An order for each border that is worth trying, and each arrangement of the others."""
    degrees = np.diff(graph.indptr)
    limits = CROWDED * max(np.median(degrees), 1) * 2.0 ** np.arange(32)
    for count in {0, *(int(np.sum(degrees > limit)) for limit in limits)}:
        if count > 2 * WIDEST:
            continue
        border, inner = np.split(np.argsort(-degrees, kind="stable"), [count])
        inner = np.sort(inner)
        among = graph[inner][:, inner]
        entries = among.tocoo()
        for arrangement in _arrangements(among):
            positions = np.argsort(arrangement)
            width = np.abs(positions[entries.row] - positions[entries.col]).max(initial=0)
            yield Order.of(inner[arrangement], border, int(width))


def _arrangements(graph: Any) -> list[np.ndarray]:
    return [np.arange(graph.shape[0]), reverse_cuthill_mckee(graph, symmetric_mode=True)]


def _share_block(order: Order, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    blocks = order.positions // order.shape.width
    return blocks[rows] == blocks[columns]


def _band(order: Order, rows: np.ndarray, columns: np.ndarray) -> Band:
    (blocks, width, border), positions = order.shape, order.positions
    later, earlier = (f(positions[rows], positions[columns]) for f in (np.maximum, np.minimum))
    inner = blocks * width
    # Each entry lies in A, B, E or D, as `linalg/band.py` names the parts.
    cases = [earlier >= inner, later >= inner, later // width > earlier // width]
    in_band, outer = later * width + earlier % width, later - inner
    _, below, edge, corner, _ = order.shape.starts
    choices = [corner + outer * border + earlier - inner, edge + earlier * border + outer]
    places = np.select(cases, [*choices, below + in_band], default=in_band)
    unknowns = np.zeros(inner + border, int)
    unknowns[positions] = np.arange(len(positions))
    with jax.ensure_compile_time_eval():
        arrays = (
            jnp.asarray(v.astype(np.uint32)) for v in (positions, unknowns, rows, columns, places)
        )
        return Band(*arrays, order.shape)  # type: ignore[call-arg, arg-type]
