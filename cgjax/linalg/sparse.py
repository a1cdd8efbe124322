"""The preconditioner `"sparse"` at run time: a matrix B, made positive definite and factored.

What is factored is B + μS² on the free unknowns, for scales S of the unknowns. The shift μ is
raised until the factor exists. In a trust region it is raised further, until the step that the
factor gives about fits the radius (after Moré and Sorensen, 1983). CG's first direction is then
close to the best step, even where B is singular.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import flat, manual_axes
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector
from cgjax.linalg.band import Band, Factor

# The diagonal is always raised by this many roundings, so that a singular B has a factor.
ROUNDINGS = 16.0
# The shift grows by this factor while there is no factor.
GROWTH = 8.0
# It starts from at least this fraction of the shift that would make any step fit the radius.
LEAST_SHARE = 1e-3
# A step fits if it is at most this many times the radius.
SLACK = 2.0
# At most this many shifts are tried.
MOST_SHIFTS = 30


class Shifted(NamedTuple):
    """The factor of B + `shift`·S², on the unknowns that `is_free` marks."""

    factor: Factor
    shift: Scalar
    is_free: jax.Array


class Region(NamedTuple):
    """The region ‖`scales`·s‖ ≤ `radius`, for a step from where the gradient is g. All are flat."""

    g: jax.Array
    scales: jax.Array
    radius: Scalar

    def sufficient_shift(self) -> Scalar:
        """The shift at which any step would fit the radius."""
        return flat.length(self.g / self.scales) / self.radius


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """The Hessian, JᵀJ or the Hessian of an augmented Lagrangian, as far as it fits a band.

    Attributes:
        entries: (x, *`arguments`) ↦ the entries at x, as the band takes them.
        arguments: The multipliers and penalties of a Lagrangian, or the unit of a fit's residuals.
        damping: The diagonal is raised by this fraction too.
    """

    entries: Callable[..., jax.Array]
    band: Band
    arguments: tuple[Any, ...] = ()
    damping: float = dataclasses.field(default=0.0, metadata={"static": True})

    def given(self, *arguments: Any) -> "SparseMatrix":
        """The matrix for other `arguments`."""
        return dataclasses.replace(self, arguments=arguments)

    def entries_at(self, x: Vector) -> jax.Array:
        """The entries at x, with zeros for those that are not finite."""
        entries = self.entries(x, *self.arguments)
        return jnp.where(jnp.isfinite(entries), entries, 0)

    def at(self, space: Space, x: Vector, restrict: Operator) -> Operator:
        """The product with the inverse at x, on the unknowns that `restrict` leaves free."""
        matrix, x = jax.lax.stop_gradient((self, x))
        is_free, entries = free_unknowns(space, x, restrict), matrix.entries_at(x)
        return self.inverse(space, self.shifted(space, entries, is_free, space.scalar(0), None))

    def inverse(self, space: Space, shifted: Shifted) -> Operator:
        """The product with the inverse of the factored matrix."""

        def solve(v: Vector) -> Vector:
            b = jnp.where(shifted.is_free, flat.flatten(space, v), 0)
            return flat.unflatten(self.band.solve(shifted.factor, b), v)

        return solve

    def shifted(
        self,
        space: Space,
        entries: jax.Array,
        is_free: jax.Array,
        guess: Scalar,
        region: Region | None,
    ) -> Shifted:
        """The factor for the first shift that serves, from `guess` upwards."""
        diagonal, others = jnp.split(self.band.on_free(entries, is_free), [len(is_free)])
        diagonal += (ROUNDINGS * space.eps + self.damping) * abs(diagonal)
        squares = jnp.ones_like(diagonal) if region is None else region.scales**2
        least = _least_shift(space, jnp.where(is_free, diagonal / squares, 0), region)

        def attempt(last: _Attempt) -> _Attempt:
            shift = last.next_shift
            factor = self.band.factor(jnp.concatenate([diagonal + shift * squares, others]))
            fits, increase = (True, 0) if region is None else self._fit(factor, region)
            raised = jnp.where(factor.exists, shift + increase, jnp.maximum(GROWTH * shift, least))
            goes_on = ~(factor.exists & fits) & (last.number + 1 < MOST_SHIFTS)
            return _Attempt(factor, shift, raised, last.number + 1, goes_on & (raised < jnp.inf))

        first = _Attempt(self.band.blank(space.dtype), guess, guess, jnp.int32(0), jnp.bool(True))
        first = manual_axes.vary(first, space.separate_axes)
        last = jax.lax.while_loop(lambda state: state.goes_on, attempt, first)
        return Shifted(last.factor, last.shift, is_free)

    def _fit(self, factor: Factor, region: Region) -> tuple[Scalar, Scalar]:
        """Whether the factor's step fits the region, and about how much more shift would."""
        step = self.band.solve(factor, region.g)
        length = flat.length(region.scales * step)
        curvature = jnp.sum(region.g * (step / length)) / length
        return ~(length > SLACK * region.radius), curvature * (length / region.radius - 1)


class _Attempt(NamedTuple):
    factor: Factor
    shift: Scalar
    next_shift: Scalar
    number: Scalar
    goes_on: Scalar


def free_unknowns(space: Space, like: Vector, restrict: Operator) -> jax.Array:
    """A flat mask of the unknowns that `restrict` keeps."""
    ones = flat.unflatten(jnp.ones_like(flat.flatten(space, like)), like)
    return flat.flatten(space, restrict(ones)) != 0


def _least_shift(space: Space, diagonal: jax.Array, region: Region | None) -> Scalar:
    """The shift to try once none has proved too little, for this scaled diagonal."""
    largest = abs(diagonal).max()
    if region is None:
        least = jnp.where(largest > 0, space.eps**0.5 * largest, 1)
    else:
        least = jnp.maximum(
            LEAST_SHARE * region.sufficient_shift(), ROUNDINGS * space.eps * largest
        )
    return jnp.maximum(least, -2 * diagonal.min())
