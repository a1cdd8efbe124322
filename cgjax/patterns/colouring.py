"""The pattern of a derivative, and how a few products with it give all its entries.

Columns get the same colour if the product with their sum still shows each entry by itself (Curtis,
Powell and Reid, 1974). In a symmetric matrix, one of each two mirrored entries is enough.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import asdex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from cgjax.linalg.band import take
from cgjax.patterns.outline import WIDE

# A matrix that would take more products than this is left out of the preconditioner.
MOST_COLOURS = 1024
# At most this many products are made at once.
AT_ONCE = 32


class Colouring(NamedTuple):
    """The entries of a matrix that its products with the colours show.

    Attributes:
        colours: The colour of each column.
        rows: The row of each entry. They ascend.
        columns: The column of each entry.
        reads: The index of each entry in the stack of all products.
    """

    colours: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    reads: np.ndarray

    def entries(self, multiply: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
        """The entries, from the product with the matrix. `like` is a vector that it takes."""
        if not len(self.reads):
            return jnp.zeros_like(like, shape=0)
        count = int(self.colours.max()) + 1
        batches = -(-count // AT_ONCE)
        numbers = np.arange(batches * -(-count // batches), dtype=np.int32).reshape(batches, -1)

        def product(colour: jax.Array) -> jax.Array:
            return multiply(jnp.where(self.colours == colour, jnp.ones_like(like), 0))

        return take(jax.lax.map(jax.vmap(product), numbers).ravel(), self.reads)


def pattern_of(function: Callable[[jax.Array, jax.Array], jax.Array], like: jax.Array) -> Any:
    """The pattern of the Jacobian of `function(x, unknown)` in x, as a SciPy array."""
    x, unknown = np.zeros(like.shape, like.dtype), np.zeros((), like.dtype)
    try:
        found = asdex.jacobian_sparsity(function, x, unknown, argnums=0)
    except NotImplementedError as error:
        if (named := re.search("primitive '(.+?)'", str(error))) is None:
            raise
        raise TypeError(
            f'preconditioner="sparse" cannot follow x through the operation {named[1]!r}, which '
            "asdex does not read. Write it with slices, index arrays and jax.ops.segment_sum, or "
            "pass a preconditioner of your own."
        ) from error
    marks = np.ones(len(found.rows), bool)
    return scipy.sparse.csr_array((marks, (found.rows, found.cols)), shape=found.shape)


def of_columns(pattern: Any) -> Colouring:
    """The colouring that gives all entries of a matrix."""
    entries = pattern.tocoo()
    colours, _ = asdex.color_cols(_for_asdex(entries))
    reads = colours[entries.col].astype(np.int64) * pattern.shape[0] + entries.row
    return _unless_too_many(Colouring(colours, entries.row, entries.col, reads))


def of_symmetric(pattern: Any) -> Colouring:
    """The colouring that gives the entries on and below the diagonal of a symmetric matrix."""
    size = pattern.shape[0]
    pattern = (pattern + pattern.T + scipy.sparse.eye_array(size, dtype=bool)).tocsr()
    entries, colours = pattern.tocoo(), _star_colours(pattern)
    crowded = np.flatnonzero(np.diff(pattern.indptr) > WIDE)
    if 1 < len(crowded) < colours.max():
        # Two crowded columns of one colour force all of their common neighbours to differ.
        pairs = np.repeat(crowded, len(crowded)), np.tile(crowded, len(crowded))
        among = scipy.sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), pattern.shape)
        colours = min(colours, _star_colours(pattern + among), key=np.max)
    rows, columns = entries.row, entries.col
    direct, mirrored = (
        colours[j].astype(np.int64) * size + i for i, j in ((rows, columns), (columns, rows))
    )
    _, groups, members = np.unique(direct, return_inverse=True, return_counts=True)
    reads, is_lower = np.where(members[groups] == 1, direct, mirrored), rows >= columns
    return _unless_too_many(Colouring(colours, rows[is_lower], columns[is_lower], reads[is_lower]))


def _star_colours(pattern: Any) -> np.ndarray:
    return asdex.color_symmetric(_for_asdex(pattern.tocoo()), postprocess=False)[0]


def _for_asdex(entries: Any) -> asdex.SparsityPattern:
    return asdex.SparsityPattern.from_coo(entries.row, entries.col, entries.shape)


def _unless_too_many(found: Colouring) -> Colouring:
    kept = slice(None) if found.colours.max() < MOST_COLOURS else slice(0)
    reads = found.reads[kept].astype(np.uint32)
    return Colouring(found.colours, found.rows[kept], found.columns[kept], reads)
