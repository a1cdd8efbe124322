"""Which unknowns are free at a solution, and how the held ones move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core.box import Box, without
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise


class ActiveSet(NamedTuple):
    """The unknowns that are held by a bound. All others are free.

    Attributes:
        lower: Marks the unknowns held by their lower bound.
        upper: Marks those held by their upper bound. No unknown is marked in both.
    """

    lower: Vector
    upper: Vector

    @classmethod
    def at(cls, box: Box, x: Vector, g: Vector) -> "ActiveSet":
        """The unknowns that lie on a bound, except those that a step along −g would take off it."""
        lower = blockwise(lambda v, s, low: (v.real <= low.real) & (s.real >= 0), x, g, box.lower)
        upper = blockwise(lambda v, s, high: (v.real >= high.real) & (s.real <= 0), x, g, box.upper)
        return cls(lower, blockwise(lambda a, b: a & ~b, upper, lower))

    def violation(self, g: Vector, limits: Box | None) -> Vector:
        """The part of g that violates the first-order conditions for a minimum.

        A free unknown contributes its whole slope. A held one contributes only what lies outside
        `limits`, which come from `Chart.slope_limits`.
        """
        if limits is None:
            return self.project(g)
        beyond = blockwise(lambda s, kept: jnp.where(s == kept, 0, s - kept), g, limits.clip(g))
        return blockwise(jnp.where, self.held, beyond, g)

    def weakly_active(
        self, box: Box, x: Vector, g: Vector, x_error: Vector, g_error: Vector
    ) -> Vector:
        """Marks the unknowns that may be on a bound with zero slope, given the errors of x and g.

        There the solution has a kink as a function of the data.
        """

        def weak(*blocks: jax.Array) -> jax.Array:
            lower, upper, low, high, v, slope, v_error, slope_error = blocks
            zero_slope = jnp.where(lower, slope.real, -slope.real) <= slope_error
            room = jnp.minimum(v - low, high - v).real
            return (low < high) & jnp.where(lower | upper, zero_slope, room <= v_error)

        return blockwise(weak, *self, *box, x, g, x_error, g_error)

    def beyond_limits(self, limits: Box, g: Vector, g_error: Vector) -> Vector:
        """Marks the held unknowns whose slope may lie outside its limits."""

        def beyond(*blocks: jax.Array) -> jax.Array:
            held, low, high, slope, error = blocks
            return held & ((slope.real + error > high) | (slope.real - error < low))

        return blockwise(beyond, self.held, *limits, g, g_error)

    @property
    def held(self) -> Vector:
        """Marks the unknowns at either bound."""
        return blockwise(jnp.logical_or, *self)

    def project(self, v: Vector) -> Vector:
        """v, with zeros for the held unknowns."""
        return without(self.held, v)

    def place(self, box: Box, x: Vector) -> Vector:
        """x, with the held unknowns on their bounds."""
        return blockwise(
            jnp.where, self.lower, box.lower, blockwise(jnp.where, self.upper, box.upper, x)
        )


def any_marked(space: Space, marks: Vector) -> Scalar:
    """Whether any unknown is marked, on any device."""
    return space.reduce([marks])[0] > 0
