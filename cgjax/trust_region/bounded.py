"""Minimises a model within the region and the bounds, by fixing the unknowns that reach a bound.

The model is minimised over the free unknowns. Those that this would carry out of the box are fixed
at their bounds, and the others are solved for again. Each round offers two feasible steps: its own
step projected onto the box, and that step cut off at the first bound. The second always lowers the
model, and the first can reach many bounds at once. The best of all these is kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.box import Box, without
from cgjax.core.problem import Problem
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, choose
from cgjax.trust_region.protocol import Solution, Subproblem

# The model is minimised at most this many times for one step.
ROUNDS = 4


class _Round(NamedTuple):
    """What one round hands to the next.

    Attributes:
        held: A mask of the unknowns that have been fixed at a bound.
        fixed: Their steps to that bound, and zeros for the others.
        best: The best feasible step so far, with the count of all products.
        value: The model's value there.
        number: The number of rounds so far.
        going: Whether the last round's step left the box.
    """

    held: Vector
    fixed: Vector
    best: Solution
    value: Scalar
    number: Scalar
    going: Scalar


def solve(
    problem: Problem, subproblem: Subproblem, x: Vector, g: Vector, restrict: Operator
) -> tuple[Solution, Scalar | bool]:
    """A step from x in the subspace of `restrict`, and whether any bound was in its way."""
    space, box = problem.space, problem.box
    if box is None:
        return subproblem.solve(restrict, None), False
    # A step to a bound goes a few roundings beyond it, so that x is clipped exactly onto it.
    room = Box(*(vectors.scale(1 + 4 * space.eps, _real_offset(side, x)) for side in box))

    def one_round(state: _Round) -> _Round:
        free = subproblem.solve(lambda v: restrict(without(state.held, v)), state.fixed)
        projected = room.clip(free.step)
        outside = blockwise(jnp.not_equal, projected, free.step)
        leaves = space.max_norm(outside) > 0
        overshoot = blockwise(
            lambda out, a, b: jnp.where(out, abs(a / b), 1), outside, free.step, projected
        )
        share = 1 / space.max_norm(overshoot)
        curvature, products = subproblem.curvature(projected)
        best, value = state.best, state.value
        for offer in (
            free._replace(
                step=vectors.scale(share, free.step), curvature=share**2 * free.curvature
            ),
            free._replace(step=projected, curvature=curvature),
        ):
            offered = space.dot(g, offer.step) + offer.curvature / 2
            best, value = choose(offered < value, (offer, offered), (best, value))
        best = best._replace(products=state.best.products + free.products + products)
        # Unknowns that are already at their bounds are fixed first, as that moves nothing.
        stopped = blockwise(lambda out, step: out & (step == 0), outside, projected)
        newly = choose(space.max_norm(stopped) > 0, stopped, outside)
        held, fixed = (
            blockwise(jnp.logical_or, state.held, newly),
            blockwise(jnp.where, newly, projected, state.fixed),
        )
        return _Round(held, fixed, best, value, state.number + 1, leaves)

    zeros, zero, count = vectors.zeros_like(x), space.scalar(0), jnp.int32(0)
    none = blockwise(lambda block: jnp.zeros_like(block, bool), x)
    first = _Round(none, zeros, Solution(zeros, zero, count, zero), zero, count, jnp.asarray(True))
    last = jax.lax.while_loop(
        lambda state: state.going & (state.number < ROUNDS),
        one_round,
        manual_axes.vary(first, space.separate_axes),
    )
    return last.best, last.number > 1


def _real_offset(bound: Vector, x: Vector) -> Vector:
    return blockwise(lambda end, v: end.real - v.real, bound, x)
