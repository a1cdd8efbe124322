"""Tells an equation that is solved exactly from one that has only underflowed, like exp(−x) = 0.

F is called on the line through x and the start. If an equation that is zero at x grows steadily
beyond x, then x is its root. If it stays at zero, jumps or is not finite there, x may be on a
plateau, and bisection back towards the start finds the plateau's edge. At a root the equation falls
to zero there continuously, as max(x, 0) does. After underflow it drops to zero from the least value
that the arithmetic can hold.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import RootProblem
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.roots.protocol import Point

# A place is a position on the line, with x at 0 and the start at 1. Bisection follows these four.
FAR_BEYOND = -0.1  # The first call gives the size of each equation well beyond x.
BEYOND = -0.01  # The second shows which equations shrink steadily towards x.
START = 1.0  # The third gives the size of the others at the start.
BESIDE = 1e-4  # The fourth shows whether x is itself at the edge of the plateau.
# After this many calls that find the equations nonzero, each nearer the edge, it counts as located.
FALLS = 16
# It also counts as located once it is known to within this many roundings of x.
NARROW = 16.0
# An equation that shrinks below this fraction from FAR_BEYOND to BEYOND follows no low power of the
# distance, so it does not count as steady.
STEEPEST = 1e-12


class EdgeSearch(NamedTuple):
    """The bisection for the edge of a plateau, which lies between `flat_at` and `raised_at`.

    The height at a place is the largest |Fᵢ| there among the marked `rows`.

    Attributes:
        calls: The number of calls so far.
        falls: How many of them found a nonzero height near the edge, each nearer than the last.
        rows: Marks the equations that are zero at x and do not grow steadily beyond it.
        far: The size of each equation at `FAR_BEYOND`.
        flat_at: The place nearest the start at which the height was zero.
        raised_at: The place nearest x at which it was not.
        height: The height at `raised_at`.
        start_height: The height at the start.
    """

    calls: Scalar
    falls: Scalar
    rows: Vector
    far: Vector
    flat_at: Scalar
    raised_at: Scalar
    height: Scalar
    start_height: Scalar


def begin(space: Space, like: Vector) -> EdgeSearch:
    """The search before its first call."""
    rows, zero = blockwise(lambda block: jnp.ones_like(block, bool), like), space.scalar(0)
    count, far = jnp.int32(0), vectors.magnitudes(like)
    return EdgeSearch(count, count, rows, far, zero, space.scalar(1), zero, zero)


def underflows(problem: RootProblem, height: Scalar) -> Scalar:
    """Whether a residual is so small that its last digits have been lost."""
    return height < max(float(jnp.finfo(b.dtype).tiny) for b in problem.x0) / problem.space.eps


def has_new_zeros(problem: RootProblem, point: Point, start: Point) -> Scalar:
    """Whether any row is exactly zero that was not at the start."""
    rows = blockwise(lambda now, first: (now == 0) & (first != 0), point.residual, start.residual)
    return problem.space.reduce([rows])[0] > 0


def propose(problem: RootProblem, search: EdgeSearch, x: Vector) -> Vector:
    """The next point on the line. If x is the start, the line leads to the origin instead."""
    place = _place(problem, search, x)
    return vectors.add_scaled(vectors.scale(1 - place, x), place, _far_end(problem, x))


def update(
    problem: RootProblem, search: EdgeSearch, point: Point, new: Point, start: Point
) -> tuple[EdgeSearch, Scalar, Scalar]:
    """Take in the call `new` about `point`. Also says if the search has ended, and in a root."""
    space, place = problem.space, _place(problem, search, point.x)

    def is_flat(at_x: jax.Array, near: jax.Array, far: jax.Array, first: jax.Array) -> jax.Array:
        steady = (abs(near) / far <= 0.5) & (abs(near) / far > STEEPEST)
        rises = steady & ~underflows(problem, abs(near))
        return (at_x == 0) & ~rises & ((first != 0) | (start.norm == 0))

    opening, at_start = search.calls <= 1, search.calls == 2
    flat_rows = blockwise(is_flat, point.residual, new.residual, search.far, start.residual)
    rows = choose(search.calls == 1, flat_rows, search.rows)
    count, height = space.reduce(
        [rows], [blockwise(lambda row, v: jnp.where(row, abs(v), 0), rows, new.residual)]
    )
    start_height = jnp.where(at_start, height, search.start_height)
    raised = ~opening & (height != 0)
    faint = height < 100 * space.eps * start_height
    # The distance to the edge has at least halved, so a continuous row would have fallen.
    fallen = height <= 0.9 * search.height
    # A large factor in front of the row hides that it has underflowed, but not in the ratio.
    lost = underflows(problem, height) | underflows(problem, height / start_height)
    drops = raised & (lost | (faint & ~fallen))
    inside = raised & jnp.isfinite(height)
    at_edge = (search.calls == 3) & inside & ~faint
    line_length = _line_length(problem, point.x)
    width = (search.raised_at - search.flat_at) * line_length
    # The falls on the line_length in from a distant start say nothing of the edge.
    near = width <= jnp.maximum(space.max_norm(point.x), 10 * BESIDE * line_length)
    falls = search.falls + (inside & near & (place < search.raised_at)).astype(jnp.int32)
    located = (falls >= FALLS) | (width <= NARROW * space.resolution * space.max_norm(new.x))
    # A jump to zero at the edge is put down to coarse rounding. But if F is zero at the start too,
    # the jump may be the edge of the domain, so the height must have fallen.
    edge = inside & ~at_start & located & (fallen | (start.norm > 0))
    is_root = ~drops & (at_edge | (count == 0) | (at_start & ~raised) | edge)
    ended = is_root | drops | (search.calls > round(-2 * math.log2(space.eps)))
    search = EdgeSearch(
        search.calls + 1,
        falls,
        rows,
        choose(search.calls == 0, vectors.magnitudes(new.residual), search.far),
        jnp.where(raised | opening, search.flat_at, place),
        jnp.where(raised, place, search.raised_at),
        jnp.where(raised, height, search.height),
        start_height,
    )
    return search, ended, is_root


def _far_end(problem: RootProblem, x: Vector) -> Vector:
    moved = problem.space.max_norm(vectors.subtract(problem.x0, x)) > 0
    return choose(moved, problem.x0, vectors.zeros_like(x))


def _line_length(problem: RootProblem, x: Vector) -> Scalar:
    return problem.space.max_norm(vectors.subtract(_far_end(problem, x), x))


def _place(problem: RootProblem, search: EdgeSearch, x: Vector) -> Scalar:
    # However distant the start, the place beside x must be near by the measure of x itself.
    """The place of the next call."""
    size = problem.space.max_norm(x)
    beside = BESIDE * jnp.where(size > 0, jnp.minimum(size / _line_length(problem, x), 1), 1)
    place = (search.flat_at + search.raised_at) / 2
    firsts: list[vectors.Number] = [FAR_BEYOND, BEYOND, START, beside]
    for calls, first in enumerate(firsts):
        place = jnp.where(search.calls == calls, first, place)
    return place
