"""Finds the unknowns that the residuals are linear in, and that the start has badly wrong.

From a start such as ones, an amplitude may be off by many decades. While a trust region grows it by
a small factor in each step, the other unknowns are used to make up for it, and they wander off to a
plateau or across a pole. Its right value takes only one linear solve, as in separable least squares
(Golub and Pereyra, 1973), so the first step of a fit moves the amplitudes alone.
"""

import jax
import jax.numpy as jnp
from jax.numpy.linalg import norm

from cgjax.core import flat, manual_axes
from cgjax.core.vectors import Scalar
from cgjax.fitting.cost import cost_of
from cgjax.fitting.jacobian import Linearised

# An unknown is tested if, alone, it would best change by more than this fraction of its size.
BADLY_WRONG = 0.3
# One of them must need to change by this many times its size. Otherwise ordinary steps do better.
FAR = 5.0
# It counts as linear if J predicts the effect of that change to this fraction.
LINEAR = 0.01
# Each test takes a call, so none is made if more unknowns than this would need one.
MOST_TESTS = 32


def find(
    linear: Linearised, columns: jax.Array, lengths: jax.Array, room: Scalar
) -> tuple[jax.Array, Scalar]:
    """A mask of the amplitudes, and the number of calls made, which is at most `room`."""
    problem, space = linear.problem, linear.problem.space
    x, residual = (flat.flatten(space, v) for v in (linear.x, linear.weighted_residuals()))
    changes = -flat.multiply(columns, residual) / lengths / lengths
    suspects = jnp.isfinite(changes) & (abs(changes) > BADLY_WRONG * abs(x))
    count = jnp.sum(suspects, dtype=jnp.int32)
    is_far = suspects & (abs(changes) > FAR * abs(x))
    count = jnp.where(is_far.any() & (count <= jnp.minimum(room, MOST_TESTS)), count, 0)
    ranks = jnp.cumsum(suspects, dtype=jnp.int32)

    def test(number: Scalar, found: jax.Array) -> jax.Array:
        own = suspects & (ranks == number + 1)
        moved = problem.inside(flat.unflatten(jnp.where(own, x + changes, x), linear.x))
        predicted = flat.multiply(flat.flatten(space, moved) - x, columns)
        error = linear.change_to(cost_of(problem).residuals(moved)) - predicted
        return found | (own & (norm(error) < LINEAR * norm(predicted)))

    none = manual_axes.vary(jnp.zeros_like(suspects), space.separate_axes)
    found = jax.lax.fori_loop(jnp.int32(0), count, test, none)
    return found & (found & is_far).any(), count
