"""Which unknowns are free at a solution, and how the held ones move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core.box import Box, without
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise


class ActiveSet(NamedTuple):
    """Marks the unknowns that each side of the box holds."""

    lower: Vector
    upper: Vector

    @classmethod
    def at(cls, box: Box, x: Vector, g: Vector) -> "ActiveSet":
        """Those that lie on a bound, unless the gradient g pulls them off it."""
        lower = blockwise(lambda v, s, low: (v.real <= low.real) & (s.real >= 0), x, g, box.lower)
        upper = blockwise(lambda v, s, top: (v.real >= top.real) & (s.real <= 0), x, g, box.upper)
        return cls(lower, blockwise(lambda a, b: a & ~b, upper, lower))

    def residual(self, g: Vector, limits: Box | None) -> Vector:
        """The part of g that the bounds do not take up. They hold slopes within `limits`."""
        if limits is None:
            return self.project(g)
        beyond = blockwise(lambda s, kept: jnp.where(s == kept, 0, s - kept), g, limits.clip(g))
        return blockwise(jnp.where, self.held, beyond, g)

    def weakly_active(
        self, box: Box, x: Vector, g: Vector, x_error: Vector, g_error: Vector
    ) -> Vector:
        """Marks the unknowns on a bound that does not press them. The solution has a kink there."""

        def weak(*blocks: jax.Array) -> jax.Array:
            lower, upper, low, high, v, slope, v_error, slope_error = blocks
            slack = jnp.where(lower, slope.real, -slope.real) <= slope_error
            room = jnp.minimum(v - low, high - v).real
            return (low < high) & jnp.where(lower | upper, slack, room <= v_error)

        return blockwise(weak, *self, *box, x, g, x_error, g_error)

    def overloaded(self, limits: Box, g: Vector, g_error: Vector) -> Vector:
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
        """The part of v along which the unknowns are free."""
        return without(self.held, v)

    def place(self, box: Box, x: Vector) -> Vector:
        """x, with the held unknowns on their bounds."""
        return blockwise(
            jnp.where, self.lower, box.lower, blockwise(jnp.where, self.upper, box.upper, x)
        )


def any_marked(space: Space, marks: Vector) -> Scalar:
    """Whether any unknown is marked, on any device."""
    return space.reduce([marks])[0] > 0
