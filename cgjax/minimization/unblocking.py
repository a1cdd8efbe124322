"""Newton's direction, for a solve whose lines keep running into the edge of the domain of f.

Beside the edge every step is cut short, so a method of descent learns next to nothing and offers
much the same direction again. Newton's direction points at the minimum instead, and so into the
domain if the minimum is inside. Linear CG finds it without moving x: each product with the Hessian
is a difference of gradients, taken on whichever side of x lies in the domain.

Far from a quadratic, Newton's direction can be blocked too. Every other attempt then leaves out the
unknowns at zero, where most domains end, so that x can slide along that edge.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, choose, first_of
from cgjax.descent.protocol import Direction
from cgjax.geometry.protocol import Geometry

# Newton's direction is sought after this many blocked lines in a row (see `Search.blocked`).
BLOCKED_LINES = 2
# With more unknowns it is never sought, as carrying its three vectors would slow every solve.
MOST_UNKNOWNS = 10_000
# Linear CG makes at most this many products with the Hessian.
MOST_PRODUCTS = 100
# Linear CG ends once ‖g + H·step‖ is at most this fraction of ‖g‖.
FORCING = 1e-4
# Linear CG gives up after this many unusable differences in a row.
MOST_MISSES = 8
# A difference is usable if the trapezoid rule predicts the change in f over it to within this
# fraction of the change in slope, plus noise.
SMOOTH = 0.1
# An unknown counts as being at zero if it is below this fraction of ‖x‖/√n.
NEAR_ZERO = 0.01


class Stage(enum.IntEnum):
    """Where the direction of the present line comes from."""

    DESCENT = 0  # The method of descent gave the direction.
    SOLVING = 1  # There is no line yet, as linear CG is at work.
    NEWTON = 2  # Linear CG gave the direction.


class NewtonState(NamedTuple):
    """The count of blocked lines, and the state of linear CG on H·step = −g.

    Attributes:
        stage: The `Stage` of the present line.
        blocked: The number of blocked lines in a row.
        length: The length of the last step.
        holding: Whether the unknowns at zero are left out.
        step: Linear CG's approximation to Newton's step.
        residual: The residual of the linear system, g + H·step.
        conjugate: The vector to multiply by H next.
        r_r: The squared length of `residual`.
        spacing: The signed multiple of `conjugate` over which the next difference is taken.
        products: The number of products with H so far.
        misses: The number of unusable differences in a row.
    """

    stage: Scalar
    blocked: Scalar
    length: Scalar
    holding: Scalar
    step: Vector
    residual: Vector
    conjugate: Vector
    r_r: Scalar
    spacing: Scalar
    products: Scalar
    misses: Scalar

    @property
    def solving(self) -> Scalar:
        """Whether the next evaluation is for a difference of gradients, not a line search."""
        return self.stage == Stage.SOLVING.value


@dataclasses.dataclass(frozen=True)
class Unblocker:
    """Counts the lines that end at the edge, and then solves for Newton's direction."""

    problem: Problem
    geometry: Geometry

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether the problem is small enough, and has no preconditioner to set its directions."""
        return problem.objective.precondition is None and 1 < problem.space.size <= MOST_UNKNOWNS

    def init(self, x: Vector) -> NewtonState:
        """The state before the first line."""
        zeros, zero, count = vectors.zeros_like(x), self.problem.space.scalar(0), jnp.int32(0)
        no = jnp.asarray(False)
        return NewtonState(count, count, zero, no, zeros, zeros, zeros, zero, zero, count, count)

    def point(self, state: NewtonState, x: Vector) -> Vector:
        """Where to evaluate for the next difference."""
        return self.geometry.retract(x, vectors.scale(state.spacing, state.conjugate))

    def on_arrival(
        self, state: NewtonState, iterate: Iterate, blocked: Scalar, length: Scalar, size: Scalar
    ) -> NewtonState:
        """The state at a new iterate, with linear CG set up in case it is due.

        `blocked` and `length` describe the line and the step that led there. `size` is ‖x‖.
        """
        space, count = self.problem.space, jnp.int32(0)
        # Steps that get longer are not closing in on the edge.
        lines = jnp.where(blocked, jnp.where(length > state.length, 0, state.blocked) + 1, 0)
        begins = (lines >= BLOCKED_LINES) & ~iterate.estimated
        was_newton = state.stage == Stage.NEWTON.value
        # While Newton's direction stays blocked, attempts alternate between holding and not.
        holding = jnp.where(was_newton, blocked & ~state.holding, state.holding)
        g = self.geometry.face(iterate.x, iterate.g).gradient(iterate.g)
        g = self._without_held(holding, iterate.x, size, g)
        g_g = space.dot(g, g)
        return NewtonState(
            stage=first_of((begins, Stage.SOLVING), otherwise=Stage.DESCENT),
            blocked=jnp.where(begins, 0, lines),
            length=length,
            holding=holding,
            step=vectors.zeros_like(g),
            residual=g,
            conjugate=vectors.scale(-1.0, g),
            r_r=g_g,
            spacing=space.eps ** (1 / 3) * size / jnp.sqrt(g_g),
            products=count,
            misses=count,
        )

    def on_difference(
        self, state: NewtonState, here: Iterate, near: Iterate, noise: Scalar, size: Scalar
    ) -> tuple[NewtonState, Direction]:
        """Take a step of linear CG by the evaluation `near`. Also returns the direction so far."""
        space, v, spacing = self.problem.space, state.conjugate, state.spacing
        face = self.geometry.face(here.x, here.g)
        g = self._without_held(state.holding, here.x, size, face.gradient(here.g))
        near_g = self.geometry.transport(near.x, here.x, near.g)
        change = self._without_held(
            state.holding, here.x, size, face.restrict(vectors.subtract(near_g, here.g))
        )
        slope, bend = spacing * space.dot(g, v), spacing * space.dot(change, v)
        # The trapezoid rule fails beyond the edge, and also across a kink or too near a barrier.
        error = near.value - here.value - slope - bend / 2
        usable = jnp.abs(error) <= SMOOTH * jnp.abs(bend) + noise
        usable &= jnp.isfinite(bend)

        convex = usable & (bend > 0)
        # `change` is spacing·Hv and `bend` is spacing²·vᵀHv, so this is CG's step rᵀr/vᵀHv.
        length = state.r_r * spacing**2 / bend
        step = choose(convex, vectors.add_scaled(state.step, length, v), state.step)
        residual = vectors.add_scaled(state.residual, length / spacing, change)
        r_r, g_g = space.dot(residual, residual), space.dot(g, g)
        conjugate = vectors.subtract(vectors.scale(r_r / state.r_r, v), residual)
        same_length = spacing * jnp.sqrt(space.dot(v, v) / space.dot(conjugate, conjugate))
        advanced = state._replace(
            residual=residual,
            conjugate=conjugate,
            r_r=r_r,
            spacing=jnp.abs(same_length),
            products=state.products + 1,
            misses=jnp.int32(0),
        )
        # After an unusable difference the other side is tried, and then a tenth of the length.
        other = jnp.where(spacing > 0, -spacing, -spacing / 10)
        state = choose(convex, advanced, state._replace(spacing=other, misses=state.misses + 1))

        done = (usable & ~convex) | (state.r_r <= FORCING**2 * g_g) | (state.misses >= MOST_MISSES)
        done |= state.products >= min(2 * space.size, MOST_PRODUCTS)
        stage = first_of((done, Stage.NEWTON), otherwise=Stage.SOLVING)
        # Without a single product, v is still steepest descent.
        found = state.products > 0
        d = face.feasible(choose(found, step, v))
        direction = Direction(
            d, space.dot(g, d), space.dot(d, d), g_g, found, ~found, jnp.asarray(False)
        )
        return state._replace(step=step, stage=stage), direction

    def _without_held(self, holding: Scalar, x: Vector, size: Scalar, v: Vector) -> Vector:
        """v, without the unknowns near zero if they are being held."""
        least = jnp.where(holding, NEAR_ZERO * size / self.problem.space.size**0.5, 0)

        def unless_held(extent: jax.Array, entry: jax.Array) -> jax.Array:
            return jnp.where(jnp.abs(extent).astype(least.dtype) < least, 0, entry)

        return vectors.blockwise(unless_held, self.geometry.extent(x), v)
