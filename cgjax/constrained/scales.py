"""The sizes of the unknowns and of the constraints' rows, found without forming a Jacobian.

An unknown near zero has no size of its own, so each has a typical size too (`survey.py`). Its unit
is the greater of the two, and is the length of a long move.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.problem import Problem
from cgjax.core.vectors import Number, Scalar, Vector, blockwise
from cgjax.geometry import geometry_of
from cgjax.linalg.sampling import random_vector

# An unknown may stand for zero if it is below this fraction of its typical size.
FLOOR = 1e-4
# A row that such zeros put at its limit is judged as if they had this fraction of that size.
ROW_FLOOR = 0.1
# The scales of the rows come from moves by this fraction of the units. Shorter moves would give a
# row whose gradient happens to vanish a tiny scale, and so a huge penalty.
LONG_MOVE = 0.1
# The size of a row is measured by this many pairs of opposite moves, and by one more for each
# doubling of the number of rows. The terms of a row cancel in up to half of all moves, and a single
# row that seems too small gets a penalty that slows the whole solve.
LEAST_PAIRS = 4


class RowSizes(NamedTuple):
    """How much each row changes when the unknowns move.

    Attributes:
        over_units: The changes for moves by the units.
        own: Those for moves by the unknowns' own sizes, which set the rounding error of a row.
    """

    over_units: jax.Array
    own: jax.Array


def sizes(problem: Problem, x: Vector) -> Vector:
    """The size of x in each coordinate of a step."""
    return vectors.magnitudes(geometry_of(problem).extent(x))


def units(problem: Problem, x: Vector, typical: Vector) -> Vector:
    """The length of a long move of each unknown."""
    return blockwise(jnp.maximum, sizes(problem, x), typical)


def guess_typical(problem: Problem, x: Vector) -> Vector:
    """The typical sizes to assume at a start: min(‖x‖∞, 1) for all, or 1 if x is zero."""
    own = sizes(problem, x)
    largest = problem.space.max_norm(own)
    overall = jnp.where(largest > 0, jnp.minimum(largest, 1), 1)
    return blockwise(lambda v: jnp.zeros_like(v) + overall.astype(v.dtype), own)


def first_units(problem: Problem) -> Vector:
    """The units that the user's start suggests."""
    return units(problem, problem.x0, guess_typical(problem, problem.x0))


def largest_ratio(problem: Problem, u: Vector, v: Vector) -> Scalar:
    """The greatest |uᵢ/vᵢ|."""
    return problem.space.max_norm(blockwise(jnp.divide, u, v))


def weighted(lengths: Vector, v: Vector) -> Vector:
    """Each entry of v times its length."""
    return blockwise(vectors.times, lengths, v)


def moved(problem: Problem, x: Vector, fraction: Number, lengths: Vector, seed: Scalar) -> Vector:
    """x after a random move by about this fraction of the lengths, kept in bounds and manifolds."""
    move = weighted(lengths, random_vector(problem.space, x, seed))
    return geometry_of(problem).project(vectors.add_scaled(x, fraction, move))


def moved_inwards(
    problem: Problem, x: Vector, fraction: float, lengths: Vector, seed: Scalar
) -> Vector:
    """Like `moved`, but an unknown that a bound holds back moves the other way."""
    forth = moved(problem, x, fraction, lengths, seed)
    if problem.box is None:
        return forth
    back = moved(problem, x, -fraction, lengths, seed)
    return blockwise(lambda v, first, other: jnp.where(first == v, other, first), x, forth, back)


def zeroed(problem: Problem, x: Vector, fraction: float, lengths: Vector) -> Vector:
    """x with zeros for the unknowns below this fraction of their lengths, if the bounds allow."""

    def block(v: jax.Array, size: jax.Array, length: jax.Array) -> jax.Array:
        return jnp.where(size <= fraction * length, 0, v)

    return problem.inside(blockwise(block, x, sizes(problem, x), lengths))


def row_sizes(problem: Problem, x: Vector, c: jax.Array, typical: Vector) -> RowSizes:
    """The sizes of the rows, whose values at x are c. That takes some dozens of calls of c."""
    constraints, space = problem.constraints, problem.space
    assert constraints is not None
    own = sizes(problem, x)

    def changes(move: tuple[Scalar, Scalar]) -> jax.Array:
        fraction, floor = move
        lengths = blockwise(jnp.maximum, own, vectors.scale(floor, typical))
        return _row_changes(problem, x, c, fraction, lengths)

    moves = space.scalar([LONG_MOVE, space.resolution**0.5]), space.scalar([1, 0])
    over_units, bare = jax.lax.map(changes, moves)
    # A floor would hide the violation of a row such as x ≤ 1e-20, which tells its unknown from 0.
    gaps = abs(constraints(zeroed(problem, x, FLOOR, typical)) - constraints.nearer_limits(c))
    floored = jnp.where(gaps <= space.resolution * bare, over_units, 0)
    return RowSizes(over_units=over_units, own=jnp.maximum(bare, ROW_FLOOR * floored))


def _row_changes(
    problem: Problem, x: Vector, c: jax.Array, fraction: Scalar, lengths: Vector
) -> jax.Array:
    """About how much each row of c would change if the unknowns moved from x by these lengths.

    That is the mean over random moves by a `fraction` of the lengths, scaled up. Each is made in
    both directions, and the smaller change counts, as one side may be beyond the edge of the row's
    domain. A side that a bound blocks, or where the row is not finite, is left out.
    """
    constraints = problem.constraints
    assert constraints is not None
    pairs = LEAST_PAIRS + int(math.log2(c.size))

    def change(seed: Scalar, signed: Scalar) -> jax.Array:
        size = abs(constraints(moved(problem, x, signed, lengths, seed)) - c)
        return jnp.where(size > 0, size, jnp.inf)

    def add_pair(seed: Scalar, mean: jax.Array) -> jax.Array:
        sides = jnp.stack([fraction, -fraction])
        least = jax.lax.map(lambda signed: change(seed, signed), sides).min(0)
        return mean + jnp.where(least < jnp.inf, least, 0) / (pairs * fraction)

    zeros = manual_axes.vary(jnp.zeros_like(c), problem.space.separate_axes)
    return jax.lax.fori_loop(0, pairs, add_pair, zeros)
