"""General constraints, lower ≤ c(x) ≤ upper, and their multipliers.

All constraints together form one flat array c, whose entries are called rows. A row is an equality
if its two limits are equal. The Lagrangian is f − λᵀc, so the multiplier λᵢ is positive where the
lower limit binds, and negative where the upper one does.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.objective import Objective, conjugate
from cgjax.core.requests import request
from cgjax.core.vectors import Scalar, Vector

Pullback = Callable[[jax.Array], Vector]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """One of the user's constraints.

    Attributes:
        function: x ↦ its rows, as a flat array.
        pullback: (x, w) ↦ Jᵀw for the Jacobian J of `function`, or None to let JAX find that.
        forward: Whether JAX must do so in forward mode.
    """

    function: Callable[[Vector], jax.Array]
    pullback: Callable[[Vector, jax.Array], Vector] | None
    forward: bool = dataclasses.field(metadata={"static": True})

    def linearised(self, x: Vector) -> tuple[jax.Array, Pullback]:
        """The rows at x, and the function w ↦ Jᵀw there."""
        if (given := self.pullback) is not None:
            return self.function(x), lambda w: given(x, w)
        if self.forward:
            return self.function(x), lambda w: self._by_forward_mode(x, w)
        rows, transposed = jax.vjp(self.function, x)
        return rows, lambda w: conjugate(transposed(w)[0])

    def _by_forward_mode(self, x: Vector, w: jax.Array) -> Vector:
        weighted = Objective(lambda x: (jnp.sum(w * self.function(x)), []), forward=True)
        return weighted.evaluate(x).g


class Dual(NamedTuple):
    """The numbers that an augmented Lagrangian has for each row.

    Attributes:
        multipliers: The estimates of λ.
        penalties: The weights ρ of the squared violations. They are positive.
    """

    multipliers: jax.Array
    penalties: jax.Array


class Feasibility(NamedTuple):
    """What a solve has found out about its constraints, at the point that it returns.

    Attributes:
        dual: The multipliers there, with the last penalties.
        signs: −1 for an inequality whose upper limit binds or is the nearer one, and otherwise 1.
        typical: For each row, a multiplier that would balance the usual slope of f.
        violation: The largest violation of any row.
        feasible: Whether all rows are met, to `tol` or to working precision.
    """

    dual: Dual
    signs: jax.Array
    typical: jax.Array
    violation: Scalar
    feasible: Scalar

    @property
    def reported(self) -> jax.Array:
        """The multipliers with the signs of SciPy's SLSQP, in which no inequality's is negative."""
        return jnp.where(self.signs < 0, 0 - self.dual.multipliers, self.dual.multipliers)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """All constraints of a problem, with the limits of each row.

    Attributes:
        first_multipliers: Those that the user gives to start from, as in `Feasibility.reported`.
    """

    parts: tuple[Constraint, ...]
    lower: jax.Array
    upper: jax.Array
    first_multipliers: jax.Array | None = None

    def __call__(self, x: Vector) -> jax.Array:
        """c(x)."""
        return request(_rows, [part.function for part in self.parts], x)

    def linearised(self, x: Vector) -> tuple[jax.Array, Pullback]:
        """c(x), and the function w ↦ Jᵀw for the Jacobian J of c."""
        rows, pullbacks = zip(*(part.linearised(x) for part in self.parts), strict=True)

        def pullback(w: jax.Array) -> Vector:
            total = vectors.zeros_like(x)
            for own, share in zip(pullbacks, split(w, [v.shape for v in rows]), strict=True):
                total = vectors.add(total, own(share))
            return total

        return jnp.concatenate(rows), pullback

    def violations(self, c: jax.Array) -> jax.Array:
        """How far each row is outside its limits."""
        return jnp.abs(c - jnp.clip(c, self.lower, self.upper))

    def nearer_limits(self, c: jax.Array) -> jax.Array:
        """The limit of each row that is nearer to it."""
        return jnp.where(self._is_nearer_upper(c), self.upper, self.lower)

    def distances(self, c: jax.Array) -> jax.Array:
        """How far each row is from the nearer of its limits, on either side."""
        return jnp.minimum(abs(c - self.lower), abs(c - self.upper))

    def gaps(self, c: jax.Array, dual: Dual) -> tuple[jax.Array, jax.Array]:
        """Which rows are active, and for those c minus the limit that binds. The others get 0.

        A row is active unless c − λ/ρ is strictly within its limits. So it is if it is violated,
        or if it is too close to a limit for its multiplier to be dropped.
        """
        active, limits = self._binding(c - dual.multipliers / dual.penalties)
        return active, jnp.where(active, c - limits, 0)

    def with_fixed_activity(self, c: jax.Array, dual: Dual, wanted: Scalar) -> "Constraints":
        """If `wanted`, the rows that hold x back at c as equations, and the rest without limits."""
        shifted = c - dual.multipliers / dual.penalties
        active, limit = self._binding(shifted)
        # An inequality that is at its limit with no multiplier leaves x free to move inwards.
        active &= (shifted != limit) | (self.lower == self.upper)
        fixed = jnp.where(active, limit, -jnp.inf), jnp.where(active, limit, jnp.inf)
        return Constraints(self.parts, *vectors.choose(wanted, fixed, (self.lower, self.upper)))

    def signs(self, c: jax.Array, multipliers: jax.Array) -> jax.Array:
        """`Feasibility.signs`. A row without a multiplier needs its sign for the derivative."""
        at_upper = jnp.where(multipliers == 0, self._is_nearer_upper(c), multipliers < 0)
        return jnp.where(at_upper & (self.lower < self.upper), -1, jnp.ones_like(c))

    def from_reported(self, c: jax.Array, reported: jax.Array) -> jax.Array:
        """The multipliers that these stand for at c. Those that cannot be right become zero."""
        reported = jnp.where(jnp.isfinite(reported), reported, 0)
        of_inequalities = self.signs(c, jnp.zeros_like(c)) * jnp.maximum(reported, 0)
        is_limited = jnp.isfinite(self.nearer_limits(c))
        return jnp.where(
            self.lower == self.upper, reported, jnp.where(is_limited, of_inequalities, 0)
        )

    def _is_nearer_upper(self, c: jax.Array) -> jax.Array:
        return self.upper - c < c - self.lower

    def _binding(self, shifted: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Which rows are active where c − λ/ρ is `shifted`, and the limits that bind them."""
        below, above = shifted <= self.lower, shifted >= self.upper
        # A row counts as active if it or its limit is NaN, so that the NaN is passed on.
        active = below | above | jnp.isnan(shifted) | jnp.isnan(self.lower)
        return active, jnp.where(above, self.upper, self.lower)


def _rows(functions: list[Callable[[Vector], jax.Array]], x: Vector) -> jax.Array:
    return jnp.concatenate([function(x) for function in functions])


def split(rows: jax.Array, shapes: list[tuple[int, ...]]) -> list[jax.Array]:
    """The arrays of these shapes that make up a flat array."""
    ends = list(itertools.accumulate(map(math.prod, shapes[:-1])))
    return [part.reshape(shape) for part, shape in zip(jnp.split(rows, ends), shapes, strict=True)]
