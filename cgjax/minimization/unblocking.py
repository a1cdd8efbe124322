"""A way on from the edge of the domain, when direction after direction runs into it.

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
from cgjax.core.iterate import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, choose, first_of
from cgjax.descent.protocol import Direction
from cgjax.geometry.protocol import Geometry

BLOCKED_LINES = 2  # Newton's direction is sought after this many lines have ended at the edge.
MOST_UNKNOWNS = 10_000  # Beyond this size, the three further vectors would slow every solve.
MOST_PRODUCTS = 100
FORCING = 1e-4  # Linear CG ends once its residual is this fraction of the gradient.
MOST_MISSES = 8  # It also ends after this many unusable differences in a row.
# A difference is usable if the trapezoid rule errs by less than this fraction of its curvature.
SMOOTH = 0.1
# An unknown counts as being at zero if it is below this fraction of a typical one.
NEAR_ZERO = 0.01


class Stage(enum.IntEnum):
    """Where the direction of the present line comes from."""

    DESCENT = 0  # It is the method's own.
    SOLVING = 1  # There is no line yet, as linear CG is at work.
    NEWTON = 2  # It is the result of linear CG.


class NewtonState(NamedTuple):
    """The count of blocked lines, and the state of linear CG on H·step = −g."""

    stage: Scalar
    blocked: Scalar
    length: Scalar  # This is the length of the last step.
    holding: Scalar  # Whether the unknowns at zero are left out.
    step: Vector
    residual: Vector  # This is g + H·step.
    conjugate: Vector  # This is the vector to multiply by H next.
    r_r: Scalar  # This is the squared length of the residual.
    spacing: Scalar  # The next difference is taken over this signed multiple of `conjugate`.
    products: Scalar
    misses: Scalar

    @property
    def solving(self) -> Scalar:
        """Whether the next trial is for a difference."""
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
        """The state at a new iterate, after a step of this length. `size` is ‖x‖."""
        space, count = self.problem.space, jnp.int32(0)
        # Steps that get longer are not closing in on the edge.
        lines = jnp.where(blocked, jnp.where(length > state.length, 0, state.blocked) + 1, 0)
        begins = (lines >= BLOCKED_LINES) & ~iterate.estimated
        was_newton = state.stage == Stage.NEWTON.value
        holding = jnp.where(was_newton, blocked & ~state.holding, state.holding)
        g = self.geometry.face(iterate.x, iterate.g).gradient(iterate.g)
        g = self._free(holding, iterate.x, size, g)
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
        g = self._free(state.holding, here.x, size, face.gradient(here.g))
        near_g = self.geometry.transport(near.x, here.x, near.g)
        change = self._free(
            state.holding, here.x, size, face.restrict(vectors.subtract(near_g, here.g))
        )
        slope, bend = spacing * space.dot(g, v), spacing * space.dot(change, v)
        # This fails beyond the edge, and also across a kink or too near a barrier.
        error = near.value - here.value - slope - bend / 2
        usable = jnp.abs(error) <= SMOOTH * jnp.abs(bend) + noise
        usable &= jnp.isfinite(bend)

        convex = usable & (bend > 0)
        length = state.r_r * spacing**2 / bend
        step = choose(convex, vectors.add_scaled(state.step, length, v), state.step)
        residual = vectors.add_scaled(state.residual, length / spacing, change)
        r_r, g_g = space.dot(residual, residual), space.dot(g, g)
        conjugate = vectors.subtract(vectors.scale(r_r / state.r_r, v), residual)
        same_length = spacing * jnp.sqrt(space.dot(v, v) / space.dot(conjugate, conjugate))
        hit = state._replace(
            residual=residual,
            conjugate=conjugate,
            r_r=r_r,
            spacing=jnp.abs(same_length),
            products=state.products + 1,
            misses=jnp.int32(0),
        )
        # After a miss the other side is tried, and then a shorter difference.
        other = jnp.where(spacing > 0, -spacing, -spacing / 10)
        state = choose(convex, hit, state._replace(spacing=other, misses=state.misses + 1))

        done = (usable & ~convex) | (state.r_r <= FORCING**2 * g_g) | (state.misses >= MOST_MISSES)
        done |= state.products >= min(2 * space.size, MOST_PRODUCTS)
        stage = first_of((done, Stage.NEWTON), otherwise=Stage.SOLVING)
        found = state.products > 0
        d = face.feasible(choose(found, step, v))
        direction = Direction(
            d, space.dot(g, d), space.dot(d, d), g_g, found, ~found, jnp.asarray(False)
        )
        return state._replace(step=step, stage=stage), direction

    def _free(self, holding: Scalar, x: Vector, size: Scalar, v: Vector) -> Vector:
        """v, without the unknowns near zero if they are being held."""
        least = jnp.where(holding, NEAR_ZERO * size / self.problem.space.size**0.5, 0)

        def unless_held(extent: jax.Array, entry: jax.Array) -> jax.Array:
            return jnp.where(jnp.abs(extent).astype(least.dtype) < least, 0, entry)

        return vectors.blockwise(unless_held, self.geometry.extent(x), v)
