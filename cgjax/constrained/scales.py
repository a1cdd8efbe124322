"""The sizes of the unknowns and of the constraints' rows, found without forming a Jacobian."""

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise
from cgjax.geometry import geometry_of
from cgjax.linalg.sampling import SAMPLES, random_vector

# For its rounding error, an unknown counts as larger than it is by this fraction of min(|x0ᵢ|, 1).
FLOOR = 0.1


def units(problem: Problem, x: Vector) -> Vector:
    """The length of a long move of each unknown, which is max(|xᵢ|, 1)."""
    return blockwise(lambda v: jnp.maximum(abs(v), 1), geometry_of(problem).extent(x))


def sizes(problem: Problem, x: Vector) -> Vector:
    """The size of each unknown that sets its rounding error. It is positive even at zero."""
    largest = problem.space.max_norm(problem.x0)

    def size(extent: jax.Array, start: jax.Array) -> jax.Array:
        for_zeros = jnp.where(largest > 0, largest, 1).astype(start.real.dtype)
        return abs(extent) + FLOOR * jnp.minimum(jnp.where(start == 0, for_zeros, abs(start)), 1)

    return blockwise(size, geometry_of(problem).extent(x), problem.x0)


def moved(problem: Problem, x: Vector, fraction: Scalar, lengths: Vector, seed: Scalar) -> Vector:
    """x after a random move by about this fraction of the lengths, kept in bounds and manifolds."""
    move = blockwise(vectors.times, lengths, random_vector(problem.space, x, seed))
    return geometry_of(problem).project(vectors.add_scaled(x, fraction, move))


def row_changes(
    problem: Problem, x: Vector, c: jax.Array, fraction: Scalar, lengths: Vector
) -> jax.Array:
    """About how much each row of c would change if the unknowns moved from x by these lengths.

    That is the mean over random moves by a `fraction` of the lengths, scaled up. A move that leaves
    the domain of a row adds nothing to its mean.
    """
    constraints = problem.constraints
    assert constraints is not None

    def add_sample(number: Scalar, mean: jax.Array) -> jax.Array:
        # Each move is also made in reverse, as a bound may block one of the two.
        signed = jnp.where((number & 1) == 1, -fraction, fraction)
        change = abs(constraints(moved(problem, x, signed, lengths, number >> 1)) - c)
        return mean + jnp.where(jnp.isfinite(change), change, 0) / (SAMPLES * fraction)

    return jax.lax.fori_loop(0, SAMPLES, add_sample, jnp.zeros_like(c))
