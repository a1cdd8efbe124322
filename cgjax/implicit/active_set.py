"""Which unknowns are free at a solution, and how the held ones move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core.box import Box, without
from cgjax.core.vectors import Vector, blockwise


class ActiveSet(NamedTuple):
    """Marks the unknowns that each side of the box holds."""

    lower: Vector
    upper: Vector

    @classmethod
    def guess(cls, box: Box, x: Vector, g: Vector) -> "ActiveSet":
        """Those that x − g takes to a bound, as in the test on the projected gradient."""
        lower = blockwise(lambda v, slope, low: slope >= v - low, x, g, box.lower)
        upper = blockwise(lambda v, slope, high: slope <= v - high, x, g, box.upper)
        return cls(lower, blockwise(lambda a, b: a & ~b, upper, lower))

    def revised(self, box: Box, x: Vector, g: Vector) -> "ActiveSet":
        """After a Newton step to (x, g): hold what has left the box, and free what pulls inwards.

        This is the primal-dual active set method (Hintermüller, Ito and Kunisch, 2002).
        """

        def side(held: jax.Array, push: jax.Array, beyond: jax.Array) -> jax.Array:
            return jnp.where(held, push >= 0, beyond > 0)

        lower = blockwise(lambda h, s, v, low: side(h, s, low - v), self.lower, g, x, box.lower)
        upper = blockwise(lambda h, s, v, high: side(h, -s, v - high), self.upper, g, x, box.upper)
        fixed = blockwise(jnp.equal, *box)
        return ActiveSet(
            blockwise(jnp.where, fixed, self.lower, lower),
            blockwise(jnp.where, fixed, self.upper, upper),
        )

    def weakly_active(
        self, box: Box, x: Vector, g: Vector, x_error: Vector, g_error: Vector
    ) -> Vector:
        """Marks the unknowns on a bound that does not press them. The solution has a kink there."""

        def weak(*blocks: jax.Array) -> jax.Array:
            held, low, high, v, slope, v_error, slope_error = blocks
            slack = (jnp.abs(slope) <= slope_error) & jnp.isfinite(slope)
            room = jnp.minimum(v - low, high - v).real
            return (low < high) & jnp.where(held, slack, room <= v_error)

        return blockwise(weak, self.held, *box, x, g, x_error, g_error)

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
