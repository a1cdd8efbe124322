"""Minimises a model within the region and the bounds, by fixing the unknowns that reach a bound.

The model is minimised over the free unknowns. Those that this would carry out of the box are fixed
at their bounds, and the others are solved for again. Each round offers two feasible steps: its own
step projected onto the box, and that step cut off at the first bound. The second always lowers the
model, and the first can reach many bounds at once. The best of all these is kept.

With a factor, the model is usually so stiff that neither offer gains much. The rounds then go on
until a step stays in the box. If that gains too little, they begin again in a smaller region, where
the step is closer to the gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.box import Box, without
from cgjax.core.problem import Problem
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, choose
from cgjax.trust_region.factored import Factored
from cgjax.trust_region.protocol import Solution, Subproblem

# The model is minimised at most this many times for one step, or this many with a factor.
ROUNDS, FACTORED_ROUNDS = 4, 20
# A step gains enough if it achieves this share of the fall that no bound hinders.
ENOUGH = 0.2
# If none does, the radius is cut to this fraction.
RETREAT = 0.25


class _Attempt(NamedTuple):
    """The rounds within one radius, which is `reach` times the first.

    Attributes:
        held: A mask of the unknowns that have been fixed at a bound.
        fixed: Their steps to that bound, and zeros for the others.
        unhindered: The model's value in the first round, or 0 before that.
    """

    held: Vector
    fixed: Vector
    reach: Scalar
    unhindered: Scalar

    @classmethod
    def begun(cls, x: Vector, reach: Scalar) -> "_Attempt":
        none = blockwise(lambda block: jnp.zeros_like(block, bool), x)
        return cls(none, vectors.zeros_like(x), reach, jnp.zeros_like(reach))

    def holding(self, newly: Vector, step: Vector) -> "_Attempt":
        """The attempt with the unknowns that `newly` marks fixed where the step takes them."""
        held = blockwise(jnp.logical_or, self.held, newly)
        return self._replace(held=held, fixed=blockwise(jnp.where, newly, step, self.fixed))


class _Round(NamedTuple):
    """What one round hands to the next.

    Attributes:
        best: The best feasible step so far, with the count of all products.
        value: The model's value there.
        number: The number of rounds so far.
        going: Whether another round may gain.
        kept: What the subproblem leaves to its next solve.
    """

    attempt: _Attempt
    best: Solution
    value: Scalar
    number: Scalar
    going: Scalar
    kept: Any


class BoundedStep(NamedTuple):
    """A step within the bounds.

    Attributes:
        met_bound: Whether any bound was in its way.
        kept: What the subproblem leaves to its next solve.
        reach: The fraction of the radius to go on with.
    """

    solution: Solution
    met_bound: Scalar | bool
    kept: Any
    reach: Scalar | float


def solve(
    problem: Problem,
    subproblem: Subproblem,
    x: Vector,
    g: Vector,
    restrict: Operator,
    kept: Any = None,
) -> BoundedStep:
    """A step from x in the subspace of `restrict`."""
    space, box = problem.space, problem.box
    if box is None:
        solution, kept = subproblem.solve(restrict, None, kept)
        return BoundedStep(solution, met_bound=False, kept=kept, reach=1.0)
    # A step to a bound goes a few roundings beyond it, so that x is clipped exactly onto it.
    room = Box(*(vectors.scale(1 + 4 * space.eps, _real_offset(side, x)) for side in box))
    most = FACTORED_ROUNDS if isinstance(subproblem, Factored) else ROUNDS

    def model(solution: Solution) -> Scalar:
        return space.dot(g, solution.step) + solution.curvature / 2

    def one_round(state: _Round) -> _Round:
        held, fixed, reach, _ = state.attempt
        own = subproblem.within(reach) if isinstance(subproblem, Factored) else subproblem
        free, kept = own.solve(lambda v: restrict(without(held, v)), fixed, state.kept)
        projected = room.clip(free.step)
        outside = blockwise(jnp.not_equal, projected, free.step)
        going, number = space.max_norm(outside) > 0, state.number + 1
        overshoot = blockwise(
            lambda out, a, b: jnp.where(out, abs(a / b), 1), outside, free.step, projected
        )
        share = 1 / space.max_norm(overshoot)
        curvature, products = subproblem.curvature(projected)
        cut = free._replace(
            step=vectors.scale(share, free.step), curvature=share**2 * free.curvature
        )
        best, value = state.best, state.value
        for offer in (cut, free._replace(step=projected, curvature=curvature)):
            best, value = choose(model(offer) < value, (offer, model(offer)), (best, value))
        best = best._replace(products=state.best.products + free.products + products)
        after = state._replace(best=best, value=value, number=number, going=going, kept=kept)
        if isinstance(subproblem, Factored):
            return _holding_all(after, outside, projected, model(free), state.value)
        # Unknowns that are already at their bounds are fixed first, as that moves nothing.
        stopped = blockwise(lambda out, step: out & (step == 0), outside, projected)
        newly = choose(space.max_norm(stopped) > 0, stopped, outside)
        return after._replace(attempt=state.attempt.holding(newly, projected))

    zero, count = space.scalar(0), jnp.int32(0)
    first = _Round(
        attempt=_Attempt.begun(x, space.scalar(1)),
        best=Solution(vectors.zeros_like(x), curvature=zero, products=count, damping=zero),
        value=zero,
        number=count,
        going=jnp.bool(True),
        kept=kept,
    )
    last = jax.lax.while_loop(
        lambda state: state.going & (state.number < most),
        one_round,
        manual_axes.vary(first, space.separate_axes),
    )
    return BoundedStep(last.best, last.number > 1, last.kept, last.attempt.reach)


def _holding_all(
    state: _Round, outside: Vector, projected: Vector, least: Scalar, earlier_best: Scalar
) -> _Round:
    """What follows a round with a factor, whose model had the `least` value `outside` the box."""
    attempt = state.attempt.holding(outside, projected)
    unhindered = jnp.where(attempt.unhindered == 0, least, attempt.unhindered)
    # Fixing further unknowns can only raise the least value of the model.
    is_hopeless = ~(least < earlier_best) | (state.going & (state.number >= FACTORED_ROUNDS))
    retreats = is_hopeless & ~(state.value <= ENOUGH * unhindered)
    smaller = _Attempt.begun(projected, RETREAT * attempt.reach)
    return state._replace(
        attempt=choose(retreats, smaller, attempt._replace(unhindered=unhindered)),
        going=jnp.where(is_hopeless, retreats, state.going),
    )


def _real_offset(bound: Vector, x: Vector) -> Vector:
    return blockwise(lambda end, v: end.real - v.real, bound, x)
