"""Tells an equation that is solved exactly from one that has only underflowed, like exp(−x) = 0.

If the row rises steadily a little further on, x is a root. If it stays at zero, jumps or is not
finite there, x may be on a plateau, and bisection back towards the start finds its edge. At a root
the row falls to zero there continuously, as max(x, 0) does. Otherwise it drops from the least value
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

# The first places looked at, on the line from x at 0 to the start at 1. Bisection follows.
FAR_BEYOND, BEYOND, START, BESIDE = -0.1, -0.01, 1.0, 1e-4
FALLS = 16  # Calls that find a row lower, each nearer the edge, and so show it to be continuous.
NARROW = 16.0  # Fewer will do once the edge is known to within so many roundings of x.
STEEPEST = 1e-12  # A row that is lower by more at BEYOND than at FAR_BEYOND follows no low power.


class Search(NamedTuple):
    """The edge lies between two places on that line. Heights are the largest of the `rows`."""

    calls: Scalar
    falls: Scalar  # calls that found the rows raised, each nearer the edge
    rows: Vector  # marks those that are zero at x and do not rise beyond it
    far: Vector  # the size of each row at the first place
    flat: Scalar
    raised: Scalar
    height: Scalar  # at `raised`
    full_height: Scalar  # at the start


def begin(space: Space, like: Vector) -> Search:
    """The search before its first call."""
    rows, zero = blockwise(lambda block: jnp.ones_like(block, bool), like), space.scalar(0)
    count, far = jnp.int32(0), vectors.magnitudes(like)
    return Search(count, count, rows, far, zero, space.scalar(1), zero, zero)


def underflows(problem: RootProblem, height: Scalar) -> Scalar:
    """Whether a residual is so small that its last digits have been lost."""
    return height < max(float(jnp.finfo(b.dtype).tiny) for b in problem.x0) / problem.space.eps


def has_new_zeros(problem: RootProblem, point: Point, start: Point) -> Scalar:
    """Whether any row is exactly zero that was not at the start."""
    rows = blockwise(lambda f, first: (f == 0) & (first != 0), point.f, start.f)
    return problem.space.reduce([rows])[0] > 0


def propose(problem: RootProblem, search: Search, x: Vector) -> Vector:
    """The next point on the line. If x is the start, the line leads to the origin instead."""
    place = _place(problem, search, x)
    return vectors.add_scaled(vectors.scale(1 - place, x), place, _far_end(problem, x))


def update(
    problem: RootProblem, search: Search, point: Point, new: Point, start: Point
) -> tuple[Search, Scalar, Scalar]:
    """Take in a call. Also says if the search has ended, and if it shows a root."""
    space, place = problem.space, _place(problem, search, point.x)

    def is_flat(f: jax.Array, near: jax.Array, far: jax.Array, first: jax.Array) -> jax.Array:
        steady = (abs(near) / far <= 0.5) & (abs(near) / far > STEEPEST)
        rises = steady & ~underflows(problem, abs(near))
        return (f == 0) & ~rises & ((first != 0) | (start.norm == 0))

    opening, at_start = search.calls <= 1, search.calls == 2
    flat_rows = blockwise(is_flat, point.f, new.f, search.far, start.f)
    rows = choose(search.calls == 1, flat_rows, search.rows)
    count, height = space.reduce(
        [rows], [blockwise(lambda r, f: jnp.where(r, abs(f), 0), rows, new.f)]
    )
    full_height = jnp.where(at_start, height, search.full_height)
    raised = ~opening & (height != 0)
    faint = height < 100 * space.eps * full_height
    # The distance to the edge has at least halved, so a continuous row would have fallen.
    fallen = height <= 0.9 * search.height
    # A large factor in front of the row hides that it has underflowed, but not in the ratio.
    lost = underflows(problem, height) | underflows(problem, height / full_height)
    drops = raised & (lost | (faint & ~fallen))
    inside = raised & jnp.isfinite(height)
    at_edge = (search.calls == 3) & inside & ~faint
    way = _way(problem, point.x)
    width = (search.raised - search.flat) * way
    # The falls on the way in from a distant start say nothing of the edge.
    near = width <= jnp.maximum(space.max_norm(point.x), 10 * BESIDE * way)
    falls = search.falls + (inside & near & (place < search.raised)).astype(jnp.int32)
    located = (falls >= FALLS) | (width <= NARROW * space.resolution * space.max_norm(new.x))
    # A stair down from the start's level is coarse rounding. With no such level, it may be the
    # edge of the domain.
    edge = inside & ~at_start & located & (fallen | (start.norm > 0))
    genuine = ~drops & (at_edge | (count == 0) | (at_start & ~raised) | edge)
    ended = genuine | drops | (search.calls > round(-2 * math.log2(space.eps)))
    search = Search(
        search.calls + 1,
        falls,
        rows,
        choose(search.calls == 0, vectors.magnitudes(new.f), search.far),
        jnp.where(raised | opening, search.flat, place),
        jnp.where(raised, place, search.raised),
        jnp.where(raised, height, search.height),
        full_height,
    )
    return search, ended, genuine


def _far_end(problem: RootProblem, x: Vector) -> Vector:
    moved = problem.space.max_norm(vectors.subtract(problem.x0, x)) > 0
    return choose(moved, problem.x0, vectors.zeros_like(x))


def _way(problem: RootProblem, x: Vector) -> Scalar:
    return problem.space.max_norm(vectors.subtract(_far_end(problem, x), x))


def _place(problem: RootProblem, search: Search, x: Vector) -> Scalar:
    # However distant the start, the place beside x must be near by the measure of x itself.
    size = problem.space.max_norm(x)
    beside = BESIDE * jnp.where(size > 0, jnp.minimum(size / _way(problem, x), 1), 1)
    place = (search.flat + search.raised) / 2
    firsts: list[vectors.Number] = [FAR_BEYOND, BEYOND, START, beside]
    for calls, first in enumerate(firsts):
        place = jnp.where(search.calls == calls, first, place)
    return place
