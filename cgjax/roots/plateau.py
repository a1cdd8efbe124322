"""Tells an equation that is solved exactly from one that has only underflowed, like exp(−x) = 0.

An equation that is zero at x is a suspect until it is seen to respond there. If it does not, x is
on a plateau. F is then called at the ends of a few lines from x, and where a suspect is not zero,
bisection finds the plateau's edge. At a root the equation falls to zero there continuously, as
max(x, 0) does. After underflow it drops to zero from the least value that the arithmetic can hold.
A suspect that is zero at all the ends is taken to be zero everywhere.
"""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import RootProblem
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, first_of
from cgjax.roots.protocol import Point

# The first line leads to the start, which may be on the plateau too. The others lead to these
# multiples of x. None is zero, where a factor may make an equation vanish, as in x·exp(−x²).
MULTIPLES = (1e-6, 0.5, 0.1, 2.0, 10.0)
# A place is a position on a line, with x at 0 and the end at 1. These phases have fixed places.
FAR_BEYOND, BEYOND, BESIDE = -0.1, -0.01, 1e-4
# After this many calls that find the equations nonzero, each nearer the edge, it counts as located.
FALLS = 16
# It also counts as located once it is known to within this many roundings of x.
NARROW = 16.0
# An equation that shrinks below this fraction from FAR_BEYOND to BEYOND follows no low power of the
# distance, so it does not count as steady.
STEEPEST = 1e-12


class Phase(enum.IntEnum):
    """What the next call shows. The phases follow in this order, and each line begins at `END`."""

    FAR_BEYOND = 0  # The size of each equation well beyond x, as seen from the start.
    BEYOND = 1  # Which equations shrink steadily from there towards x.
    NEIGHBOUR = 2  # Which of those that were zero at the start too respond to a random move.
    END = 3  # Which suspects are not zero at the end of the line.
    BESIDE = 4  # Whether x is itself at the edge of their plateau.
    BISECTION = 5  # On which side of a place that edge is. Every later number means the same.


class EdgeSearch(NamedTuple):
    """The search for the edge of a plateau, which lies between `flat_at` and `raised_at`.

    The height at a place is the largest |Fᵢ| there among the marked `rows`.

    Attributes:
        phase: A `Phase`, as an integer.
        line: The number of the line.
        suspects: Marks the equations that nothing has cleared, and that are left for later lines.
        rows: Marks those that are not zero at the end of this line.
        far: The size of each equation at `FAR_BEYOND`.
        flat_at: The place farthest from x at which the height was zero.
        raised_at: The place nearest x at which it was not.
        height: The height at `raised_at`.
        end_height: The height at the end of the line.
        falls: How many calls found a nonzero height near the edge, each nearer than the last.
        fallen: Whether `height` is clearly below the nonzero height before it.
    """

    phase: Scalar
    line: Scalar
    suspects: Vector
    rows: Vector
    far: Vector
    flat_at: Scalar
    raised_at: Scalar
    height: Scalar
    end_height: Scalar
    falls: Scalar
    fallen: Scalar


def begin(space: Space, like: Vector) -> EdgeSearch:
    """The search before its first call."""
    marks, zero = blockwise(lambda block: jnp.ones_like(block, bool), like), space.scalar(0)
    return EdgeSearch(
        phase=jnp.int32(Phase.FAR_BEYOND),
        line=jnp.int32(0),
        suspects=marks,
        rows=marks,
        far=vectors.magnitudes(like),
        flat_at=zero,
        raised_at=zero,
        height=zero,
        end_height=zero,
        falls=jnp.int32(0),
        fallen=jnp.asarray(False),
    )


def underflows(problem: RootProblem, height: Scalar) -> Scalar:
    """Whether a residual is so small that its last digits have been lost."""
    return height < max(float(jnp.finfo(b.dtype).tiny) for b in problem.x0) / problem.space.eps


def propose(problem: RootProblem, search: EdgeSearch, x: Vector, neighbour: Vector) -> Vector:
    """The next point. `neighbour` is x after a short random move of every unknown."""
    end = _end(problem, search, x)
    place = _place(problem.space, search, x, end)
    on_line = vectors.add_scaled(vectors.scale(1 - place, x), place, end)
    return choose(search.phase == Phase.NEIGHBOUR.value, neighbour, on_line)


def update(
    problem: RootProblem, search: EdgeSearch, point: Point, new: Point, start: Point
) -> tuple[EdgeSearch, Scalar, Scalar]:
    """Take in the call `new` about `point`. Also says if the search has ended, and in a root."""
    search = _with_marks(problem, search, point, new, start)
    search, cleared, drops = _bisected(problem, search, point.x, new, start)
    none_left = problem.space.reduce([search.suspects])[0] == 0
    opening = search.phase < Phase.END.value
    is_root = jnp.where(opening, none_left, cleared & (none_left | (search.line == len(MULTIPLES))))
    too_long = search.phase > round(-2 * math.log2(problem.space.eps))
    search = search._replace(
        phase=first_of((cleared, Phase.END), otherwise=search.phase + 1),
        line=search.line + cleared.astype(jnp.int32),
    )
    return search, is_root | drops | too_long, is_root


def _with_marks(
    problem: RootProblem, search: EdgeSearch, point: Point, new: Point, start: Point
) -> EdgeSearch:
    """The search without the suspects that respond at x, or that the present line will judge."""
    sizes, phase = vectors.magnitudes(new.residual), search.phase

    def responds(size: jax.Array, far: jax.Array, at_start: jax.Array) -> jax.Array:
        steady = (phase == Phase.BEYOND.value) & (size / far <= 0.5) & (size / far > STEEPEST)
        # An equation that the solve has brought to zero may have only just been rounded away.
        random = (phase == Phase.NEIGHBOUR.value) & (at_start == 0)
        return (steady | random) & ~underflows(problem, size)

    def is_raised(suspect: jax.Array, size: jax.Array) -> jax.Array:
        # A multiple of x may be outside the domain, where even a factor of zero leaves NaN.
        return suspect & (size != 0) & (~jnp.isnan(size) | (search.line == 0))

    at_end = phase == Phase.END.value
    rows = choose(at_end, blockwise(is_raised, search.suspects, sizes), search.rows)
    dropped = choose(at_end, rows, blockwise(responds, sizes, search.far, start.residual))
    suspects = blockwise(
        lambda old, at_x, gone: old & (at_x == 0) & ~gone, search.suspects, point.residual, dropped
    )
    far = choose(phase == Phase.FAR_BEYOND.value, sizes, search.far)
    return search._replace(suspects=suspects, rows=rows, far=far)


def _bisected(
    problem: RootProblem, search: EdgeSearch, x: Vector, new: Point, start: Point
) -> tuple[EdgeSearch, Scalar, Scalar]:
    """Narrow down the edge. Also says if the line has cleared its rows, or shown them to drop."""
    space, end, at_end = problem.space, _end(problem, search, x), search.phase == Phase.END.value
    place, length = _place(space, search, x, end), space.max_norm(vectors.subtract(end, x))
    height = space.max_norm(blockwise(lambda r, v: jnp.where(r, v, 0), search.rows, new.residual))
    raised = (search.phase >= Phase.END.value) & (height != 0)
    width = (search.raised_at - search.flat_at) * length
    # The falls on the way in from a distant end say nothing of the edge.
    near = width <= jnp.maximum(space.max_norm(x), 10 * BESIDE * length)
    nearer = raised & jnp.isfinite(height) & near & (place < search.raised_at)
    search = search._replace(
        flat_at=jnp.where(at_end, 0, jnp.where(raised, search.flat_at, place)),
        raised_at=jnp.where(raised, place, search.raised_at),
        height=jnp.where(raised, height, search.height),
        end_height=jnp.where(at_end, height, search.end_height),
        falls=jnp.where(at_end, 0, search.falls + nearer.astype(jnp.int32)),
        # The distance to the edge has at least halved, so a continuous row would have fallen.
        fallen=~at_end & jnp.where(raised, height <= 0.9 * search.height, search.fallen),
    )

    faint = height < 100 * space.eps * search.end_height
    # A large factor in front of the row hides that it has underflowed, but not in the ratio.
    lost = underflows(problem, height) | underflows(problem, height / search.end_height)
    drops = raised & (lost | (faint & ~search.fallen))
    at_edge = (search.phase == Phase.BESIDE.value) & raised & ~faint
    located = (search.falls >= FALLS) | (width <= NARROW * space.resolution * space.max_norm(new.x))
    # A jump to zero on the way from the start is put down to coarse rounding. Any other may be the
    # edge of the domain, so the height must have fallen.
    continuous = search.fallen | ((search.line == 0) & (start.norm > 0))
    found = at_edge | ((search.phase > Phase.END.value) & located & continuous)
    return search, (at_end & ~raised) | (found & jnp.isfinite(search.height) & ~drops), drops


def _end(problem: RootProblem, search: EdgeSearch, x: Vector) -> Vector:
    """The end of the present line. If x is the start, the first line leads to the origin."""
    moved = problem.space.max_norm(vectors.subtract(problem.x0, x)) > 0
    multiple = problem.space.scalar((0, *MULTIPLES))[search.line]
    return choose(moved & (search.line == 0), problem.x0, vectors.scale(multiple, x))


def _place(space: Space, search: EdgeSearch, x: Vector, end: Vector) -> Scalar:
    """The place of the next call."""
    # However distant the end, the place beside x must be near by the measure of x itself.
    size, length = space.max_norm(x), space.max_norm(vectors.subtract(end, x))
    beside = BESIDE * jnp.where(size > 0, jnp.minimum(size / length, 1), 1)
    fixed: dict[Phase, vectors.Number] = {
        Phase.FAR_BEYOND: FAR_BEYOND,
        Phase.BEYOND: BEYOND,
        Phase.END: 1.0,
        Phase.BESIDE: beside,
    }
    place = (search.flat_at + search.raised_at) / 2
    for phase, own in fixed.items():
        place = jnp.where(search.phase == phase.value, own, place)
    return place
