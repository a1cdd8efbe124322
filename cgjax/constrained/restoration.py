"""The way out of a trap: a point where the violation is stationary, but not zero.

A trap need not mean that there is no feasible point. A product of unknowns is flat where they are
zero, and a row whose limit is far away is flat to rounding. So the solve looks along three rays,
over all scales, for a point at which the violated rows cross their limits. That takes
calls of c alone.

If there is none, it begins again with the bounds drawn in until it is feasible. Most traps lie on
bounds, where an unknown at zero cuts others off, and interior-point methods avoid them likewise.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.core import manual_axes, vectors
from cgjax.core.box import Box
from cgjax.core.constraints import Constraints
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.geometry import geometry_of

# A crossing is sought between 2⁻ᴱ and 2ᴱ times the length of a ray's direction, for this E.
EXPONENT = 100.0
# This many bisections of the exponent find it to a relative accuracy of 1e-4.
BISECTIONS = 20
# A point refutes the trap if it leaves less than this share of the violation.
REFUTING_SHARE = 0.5
# Crossings that leave less than this share are equally good.
TIE = 0.01
# The bounds are drawn in by this fraction of the units of the start.
MARGIN = 0.25


def drawn_in(problem: Problem, wanted: Scalar) -> Problem:
    """The problem with its bounds drawn in by a margin, if `wanted`."""
    if problem.box is None:
        return problem

    def margin(unit: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(low):
            return jnp.zeros_like(low)
        return jnp.where(wanted & (low < high), MARGIN * jnp.minimum(unit, high - low), 0)

    margins = blockwise(margin, scales.first_units(problem), *problem.box)
    box = Box(vectors.add(problem.box.lower, margins), vectors.subtract(problem.box.upper, margins))
    return dataclasses.replace(problem, box=box)


class Trap(NamedTuple):
    """A point from which the rounds cannot lower the violation.

    Attributes:
        c: The rows at x.
        row_scales: The scales by which the violations of different rows were weighed.
    """

    problem: Problem
    constraints: Constraints
    x: Vector
    c: jax.Array
    row_scales: jax.Array

    def is_refuted_by(self, c: jax.Array) -> Scalar:
        """Whether rows with these values show that the trap is no evidence of infeasibility.

        If the constraints are convex and x has the least violation, no point has a `_share` below
        1. A feasible point has, and so has one where the violated rows have the other sign.
        """
        return self._share(c) < REFUTING_SHARE

    def way_out(
        self, elsewhere: Vector, downhill: Vector, at_start: jax.Array
    ) -> tuple[Vector, Scalar]:
        """The least violated crossing, and whether it is far better than the trap and the start.

        The rays lead from zero and from the trap through the point `elsewhere`, and from the trap
        in the direction `downhill`. The first wins a tie, as it keeps the proportions of a start.
        `at_start` holds the rows at the user's start.
        """
        origins = vectors.zeros_like(self.x), self.x, self.x
        directions = elsewhere, vectors.subtract(elsewhere, self.x), downhill
        rays = tuple(
            blockwise(lambda *blocks: jnp.stack(blocks), *v) for v in (origins, directions)
        )
        points, left = jax.lax.map(lambda ray: self._crossing(*ray), rays)
        best = jnp.argmin(jnp.maximum(left, TIE))
        return blockwise(lambda block: block[best], points), left[best] < TIE * jnp.fmin(
            self._left(at_start), 1
        )

    def _excess(self, c: jax.Array) -> jax.Array:
        """The violations with their signs, scaled so that the trap's largest is 1."""

        def scaled(c: jax.Array) -> jax.Array:
            limits = self.constraints
            return (c - jnp.clip(c, limits.lower, limits.upper)) / self.row_scales

        return scaled(c) / jnp.max(abs(scaled(self.c)))

    def _left(self, c: jax.Array) -> Scalar:
        """The sum of the squared violations, over that at the trap."""
        return jnp.sum(self._excess(c) ** 2) / jnp.sum(self._excess(self.c) ** 2)

    def _share(self, c: jax.Array) -> Scalar:
        """The component of the violations along those of the trap, which is 1 at the trap."""
        own = self._excess(self.c)
        return jnp.sum(own * self._excess(c)) / jnp.sum(own * own)

    def _crossing(self, origin: Vector, direction: Vector) -> tuple[Vector, Scalar]:
        """The point of a ray at which `_share` reaches zero, and the share of violation left."""
        space, project = self.problem.space, geometry_of(self.problem).project

        def at(exponent: Scalar) -> Vector:
            return project(vectors.add_scaled(origin, jnp.exp2(exponent), direction))

        def bisect(_: Scalar, state: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, ...]:
            low, high, left = state
            middle = (low + high) / 2
            c = self.constraints(at(middle))
            there = self._left(c)
            # Where the rows are not finite, the point counts as too far.
            there = jnp.where(jnp.isnan(there), jnp.inf, there)
            return choose(self._share(c) > 0, (middle, high, left), (low, middle, there))

        widest = tuple(map(space.scalar, (-EXPONENT, EXPONENT, jnp.inf)))
        widest = manual_axes.vary(widest, space.separate_axes)
        _, high, left = jax.lax.fori_loop(0, BISECTIONS, bisect, widest)
        return at(high), left
