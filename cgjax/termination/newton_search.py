"""Looks for a clearly lower point where a method of descent sees none, by probes alone.

Linear CG solves H·s = −g, with a probe for each product. It never moves x, so rounding x cannot put
back the steep part of g that it has removed, and its later directions run along a narrow valley.
It needs only one side of x, so it also works beside the edge of the domain, where Newton's step s
points inside if the minimum is there.

The search then walks along s if that promises a clear fall, or else along a direction in which f
does not curve upwards. Only the values of f that it meets count as evidence.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, choose, first_of
from cgjax.termination.probe import Move, Neighbourhood, Probe

# Linear CG makes at least this many products, so that it meets negative curvature at a saddle.
FEWEST_PRODUCTS = 2
# It makes at most this many.
MOST_PRODUCTS = 100
# In exact arithmetic n would do. If twice as many leave it unfinished, the rounding of g has spoilt
# them. It then begins again with probes this long, for up to this many products for each unknown.
LONG_PROBE, PRODUCTS_PER_UNKNOWN = 0.1, 10
# It does not begin again if it already promises this many times a clear fall.
AMPLE_FALL = 4.0
# With more unknowns it makes none, as its vectors would double the memory of a solve.
MOST_UNKNOWNS = 100_000
# It ends at the latest once its residual has fallen to this fraction.
FORCING = 1e-6
# It is unfinished if its residual exceeds its goal by this factor.
FAR_SHORT = 10.0
# Each probe of a walk is this many times longer or shorter than the last.
STRIDE = 8.0
# Only a steady slope leads a walk beyond this length, as the noise in f may be greater there.
REACH = 4.0
# A Newton step from afar often ends just beyond the edge, so this fraction of it is tried next.
TO_EDGE = 0.9


class Leg(enum.IntEnum):
    """What the next probe of a search is for."""

    PRODUCT = 0
    WALK_OUT = 1  # The probes get longer while f may still be falling.
    WALK_BACK = 2  # They get shorter while the slope promises a clear fall.
    OVER = 3

    def of(self, state: "NewtonState") -> Scalar:
        """Whether this is the state's leg."""
        return state.leg == self.value


class Outset(NamedTuple):
    """How a search begins.

    Attributes:
        offset: Linear CG starts from this multiple of the last probe. If that is random, CG also
            explores the directions in which g has no part.
        goal: The effect on f below which the residual may be ignored.
    """

    offset: Scalar
    goal: Scalar


class NewtonState(NamedTuple):
    """The state of a search.

    Attributes:
        leg: The `Leg` of the next probe.
        step: Linear CG's approximation to Newton's step, or None beyond `MOST_UNKNOWNS`.
        residual: The gradient of the quadratic model there, g + H·`step`.
        fall: The fall in f that the model predicts there.
        goal: The goal of the `Outset`, or what `FORCING` leaves of the first residual if greater.
        products: The number of products so far.
    """

    leg: Scalar
    step: Vector | None
    residual: Vector | None
    fall: Scalar
    goal: Scalar
    products: Scalar

    @classmethod
    def at(cls, space: Space, g: Vector) -> "NewtonState":
        """The state before any product, where the gradient is g."""
        has_room = space.size <= MOST_UNKNOWNS
        return cls(
            leg=jnp.int32(Leg.PRODUCT),
            step=vectors.zeros_like(g) if has_room else None,
            residual=g if has_room else None,
            fall=space.scalar(0),
            goal=space.scalar(0),
            products=jnp.int32(0),
        )

    def is_unfinished(self, around: Neighbourhood) -> Scalar:
        """Whether linear CG has left so much of g that a lower point may yet be nearby."""
        if self.residual is None:
            return jnp.bool(False)
        (left,) = around.problem.space.reduce([around.effects(self.residual)])
        return left > FAR_SHORT * self.goal


@dataclasses.dataclass(frozen=True)
class NewtonSearch:
    """The search around one point.

    Attributes:
        clear: A change in f counts if it exceeds this.
        is_blocked: Whether x is at an edge, from where the minimum may be beyond `REACH`.
    """

    around: Neighbourhood
    clear: Scalar
    is_blocked: Scalar

    def after_product(
        self, state: NewtonState, probe: Probe, is_usable: Scalar, begins: Scalar, outset: Outset
    ) -> tuple[NewtonState, Move]:
        """One step of linear CG, which is preconditioned by the squared sizes of the unknowns.

        If the search `begins`, the probe is not one of its own.
        """
        around, space = self.around, self.around.problem.space
        state = choose(begins, NewtonState.at(space, around.g), state)
        is_convex, is_flat = is_usable & (probe.bend > 0), is_usable & (probe.bend <= 0)
        if state.step is None or state.residual is None:
            leg = first_of((is_flat, Leg.WALK_OUT), otherwise=Leg.OVER)
            move = Move(_downhill(probe), space.scalar(STRIDE * around.probe_length))
            return state._replace(leg=leg), move
        change = choose(is_convex, probe.change, vectors.zeros_like(probe.change))
        slope, bend = space.dot(state.residual, probe.p), jnp.where(is_convex, probe.bend, 1)
        alpha = jnp.where(is_convex, jnp.where(begins, outset.offset, -slope / bend), 0)
        step = vectors.add_scaled(state.step, alpha, probe.p)
        residual = vectors.add_scaled(state.residual, alpha, change)
        fall = state.fall - alpha * (slope + alpha * bend / 2)

        (left,) = space.reduce([around.effects(residual)])
        # The residual is scaled first, as the squares of the sizes may be out of range.
        steepest = around.sized(vectors.scale(-1 / left, around.sized(residual)))
        products = jnp.where(begins, 0, state.products + 1)
        turns_long = products == short_products(space)
        beta = jnp.where(begins | turns_long, 0, -space.dot(steepest, change) / bend)
        conjugate = vectors.add_scaled(steepest, beta, probe.p)

        goal = jnp.where(begins, jnp.fmax(outset.goal, FORCING * left), state.goal)
        is_solved = (left <= goal) & (products >= min(space.size, FEWEST_PRODUCTS))
        is_solved |= (turns_long & (fall > AMPLE_FALL * self.clear)) | ~jnp.isfinite(beta / left)
        is_solved |= products >= min(PRODUCTS_PER_UNKNOWN * space.size, MOST_PRODUCTS)
        goes_on = (is_convex | (begins & ~is_flat)) & ~is_solved
        tries_step = ~goes_on & (fall > self.clear)
        leg = first_of(
            (goes_on, Leg.PRODUCT), (tries_step | is_flat, Leg.WALK_OUT), otherwise=Leg.OVER
        )
        direction = choose(goes_on, conjugate, choose(tries_step, step, _downhill(probe)))
        length = jnp.where(goes_on, 1, STRIDE) * around.probe_length
        length = jnp.where(goes_on & (products >= short_products(space)), LONG_PROBE, length)
        reach = jnp.where(self.is_blocked, jnp.inf, REACH)
        length = jnp.where(tries_step, jnp.minimum(around.length(step), reach), length)
        state = NewtonState(
            leg=leg, step=step, residual=residual, fall=fall, goal=goal, products=products
        )
        return state, Move(direction, space.scalar(length))

    def after_stride(
        self, state: NewtonState, probe: Probe, length: Scalar, has_lower: Scalar
    ) -> tuple[NewtonState, Move]:
        """The next probe of a walk, after one of this length."""
        may_fall_further = (probe.slope + probe.bend <= 0) & (probe.rise <= self.clear)
        goes_out = Leg.WALK_OUT.of(state) & may_fall_further
        # A slope that stays as it was is no noise, and may belong to unknowns of a huge scale.
        is_steady = (abs(probe.bend) < -probe.slope / 2) & ~has_lower
        reach = jnp.where(is_steady, 1 / self.around.problem.space.eps**2, REACH)
        may_fall_sooner = (-probe.slope > self.clear) & (length > self.around.probe_length)
        leg = first_of(
            (goes_out & (length < reach), Leg.WALK_OUT),
            (~goes_out & ~has_lower & may_fall_sooner, Leg.WALK_BACK),
            otherwise=Leg.OVER,
        )
        shorter = jnp.where(
            Leg.WALK_OUT.of(state) & self.is_blocked, TO_EDGE * length, length / STRIDE
        )
        length = jnp.where(goes_out, jnp.minimum(STRIDE * length, reach), shorter)
        return state._replace(leg=leg), Move(_downhill(probe), length)


def short_products(space: Space) -> int:
    """The number of products within which only rounding keeps linear CG from finishing."""
    return 2 * space.size - 1


def _downhill(probe: Probe) -> Vector:
    """The direction of the probe or its opposite. On a plateau, the two sides take turns."""
    turns = (probe.slope > 0) | ((probe.slope == 0) & (probe.bend == 0))
    return vectors.scale(jnp.where(turns, -1, 1), probe.p)
