"""Finds the amplitudes of a fit, the unknowns that r is linear in, if the start has them far off.

From a start such as ones, an amplitude may be off by many decades. While a trust region grows it by
a small factor in each step, the other unknowns are used to make up for it, and they wander off to a
plateau or across a pole. Its right value takes only one linear solve, as in separable least squares
(Golub and Pereyra, 1973), so the first step of such a fit moves the amplitudes alone.

Amplitudes that are far too large are set to zero before that. A solve from their start would leave
them cancelling each other, with a rounding error that hides the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy.linalg import norm

from cgjax.core import flat, manual_axes
from cgjax.core.vectors import Scalar
from cgjax.fitting.cost import cost_of
from cgjax.fitting.local import DenseLocal

# An unknown is tested if, alone, it would best change by more than this fraction of its size.
WRONG = 0.3
# It counts as linear if J predicts the effect of that change to this fraction.
LINEAR = 0.01
# Amplitudes are too small if one must change by this many times its size. For less than that,
# ordinary steps do better.
TOO_SMALL = 5.0
# They are too large if only this share of r is left without them.
TOO_LARGE = 1e-4
# Each test takes a call, so none is made if more unknowns than this would need one.
MOST_TESTS = 32


class Amplitudes(NamedTuple):
    """A mask of the amplitudes, what is wrong with them, and the calls that finding them took."""

    mask: jax.Array
    are_too_small: Scalar
    are_too_large: Scalar
    calls: Scalar


def find(local: DenseLocal, in_range: Scalar, room: Scalar) -> Amplitudes:
    """Test the unknowns with at most `room` calls. `in_range` is ‖Qᵀr‖, for J = QR."""
    linear, lengths = local.linear, local.lengths
    problem, space = linear.problem, linear.problem.space
    x, residual = (flat.flatten(space, v) for v in (linear.x, linear.weighted_residuals()))
    changes, misfit = -local.multiply_adjoint(residual) / lengths / lengths, norm(residual)
    suspects = jnp.isfinite(changes) & (abs(changes) > WRONG * abs(x))
    is_small = suspects & (abs(changes) > TOO_SMALL * abs(x))
    is_overdetermined = cost_of(problem).real_rows(linear.residuals) > len(x)
    may_be_large = (in_range > (1 - TOO_LARGE) * misfit) & is_overdetermined
    count, ranks = jnp.sum(suspects, dtype=jnp.int32), jnp.cumsum(suspects, dtype=jnp.int32)
    is_wanted = (is_small.any() | may_be_large) & (count <= jnp.minimum(room, MOST_TESTS))
    calls = jnp.where(is_wanted, count, 0)

    def test(number: Scalar, found: jax.Array) -> jax.Array:
        own = suspects & (ranks == number + 1)
        moved = problem.inside(flat.unflatten(jnp.where(own, x + changes, x), linear.x))
        predicted = local.multiply(flat.flatten(space, moved) - x)
        error = linear.change_to(cost_of(problem).residuals(moved)) - predicted
        return found | (own & (norm(error) < LINEAR * norm(predicted)))

    none = manual_axes.vary(jnp.zeros_like(suspects), space.separate_axes)
    mask = jax.lax.fori_loop(jnp.int32(0), calls, test, none)
    without = flat.flatten(space, problem.inside(flat.unflatten(jnp.where(mask, 0, x), linear.x)))
    left = norm(residual + local.multiply(without - x))
    are_too_large = may_be_large & (left < TOO_LARGE * misfit)
    return Amplitudes(mask, (mask & is_small).any() & ~are_too_large, are_too_large, calls)
