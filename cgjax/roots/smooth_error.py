"""Finds an error of x that is hidden in every single equation, as a smooth one is on a fine mesh.

A second difference of a smooth error is tiny beside what rounding x does to it. But in a sum of the
equations with smooth weights w, that rounding cancels and the error does not. So F is called once
at x + w. The error along w is then about wᵀF(x) over the change of that sum (Galerkin's estimate).
"""

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import RootProblem
from cgjax.core.vectors import Scalar, Vector, blockwise
from cgjax.roots.protocol import Point

# The move w is this power of eps times the size of x.
POWER = 1 / 3
# The error that is allowed is this fraction of that move.
ALLOWED = 0.1
# An equation is blind to the move if it changes by less than this multiple of its residual.
VISIBLE = 4.0
# The sum counts only if this share of the equations is blind. Otherwise they show the error
# themselves, and their changes may cancel in the sum by chance.
MANY = 0.1


def propose(problem: RootProblem, x: Vector, size: Scalar) -> Vector:
    """x + w. The move w is x times a bump, so it is as smooth as x and spares the boundaries."""
    move = blockwise(lambda block: block * _bump(block).astype(block.dtype), x)
    length = problem.space.max_norm(move)
    factor = jnp.where(length > 0, problem.space.eps**POWER * size / length, 0)
    return vectors.add_scaled(x, factor, move)


def is_shown(problem: RootProblem, point: Point, moved: Point, size: Scalar) -> Scalar:
    """Whether the call at the proposed point shows that `point` is far from the root."""
    space, change = problem.space, vectors.subtract(moved.residual, point.residual)

    def is_blind(before: jax.Array, after: jax.Array) -> jax.Array:
        return (abs(after - before) < VISIBLE * abs(before)) & (after != 0)

    blind = space.reduce([blockwise(is_blind, point.residual, moved.residual)])[0]
    # Bounds may have shortened the move.
    move = vectors.subtract(moved.x, point.x)
    length = space.max_norm(move)
    weights = vectors.scale(1 / length, move)
    error = length * abs(space.dot(weights, point.residual) / space.dot(weights, change))
    return (blind > MANY * space.size) & (error > ALLOWED * space.eps**POWER * size)


def _bump(like: jax.Array) -> jax.Array:
    """Vanishes at both ends of each axis. It is lopsided, so that no symmetry hides an error."""
    bump = jnp.ones((1,) * like.ndim, jnp.float32)
    for axis, count in enumerate(like.shape):
        place = (jax.lax.broadcasted_iota(jnp.float32, like.shape, axis) + 1) / (count + 1)
        bump *= place * (1 - place) ** 2
    return bump
