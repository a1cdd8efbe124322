"""The sizes of the unknowns and of the constraints' rows, found without forming a Jacobian."""

import math

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise
from cgjax.geometry import geometry_of
from cgjax.linalg.sampling import random_vector
from cgjax.termination import probe

# An unknown near zero has no size of its own, so this fraction of min(|x0ᵢ|, 1) is added to |xᵢ|.
FLOOR = 0.1
# The test of success adds only what a strict probe does, as the unknown may be truly small.
TIGHT_FLOOR = probe.FLOOR
# The size of a row is measured by this many pairs of opposite moves, and by one more for each
# doubling of the number of rows. The terms of a row cancel in up to half of all moves, and a single
# row that seems too small gets a penalty that slows the whole solve.
LEAST_PAIRS = 4


def units(problem: Problem, x: Vector) -> Vector:
    """The length of a long move of each unknown, which is max(|xᵢ|, 1)."""
    return blockwise(lambda v: jnp.maximum(abs(v), 1), geometry_of(problem).extent(x))


def overall_size(problem: Problem, x: Vector) -> Scalar:
    """min(‖x‖∞, 1), which tells a problem of a small scale from others. It is 1 at x = 0."""
    largest = problem.space.max_norm(x)
    return jnp.where(largest > 0, jnp.minimum(largest, 1), 1)


def sizes(problem: Problem, x: Vector, floor: float = FLOOR) -> Vector:
    """The size of each unknown that sets its rounding error. It is positive even at zero."""
    overall = overall_size(problem, problem.x0)

    def size(extent: jax.Array, start: jax.Array) -> jax.Array:
        least = jnp.where(start == 0, overall.astype(start.real.dtype), jnp.minimum(abs(start), 1))
        return abs(extent) + floor * least

    return blockwise(size, geometry_of(problem).extent(x), problem.x0)


def moved(problem: Problem, x: Vector, fraction: Scalar, lengths: Vector, seed: Scalar) -> Vector:
    """x after a random move by about this fraction of the lengths, kept in bounds and manifolds."""
    move = blockwise(vectors.times, lengths, random_vector(problem.space, x, seed))
    return geometry_of(problem).project(vectors.add_scaled(x, fraction, move))


def row_changes(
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
