"""Truncated conjugate gradients (Steihaug, 1983), for a matrix B known only by its products.

Linear CG on B·s = −g lowers the model at every step. It stops once the residual is small, and goes
to the edge of the region if a step would leave it or if B curves downwards along the direction.
"""

import dataclasses

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, choose, products
from cgjax.linalg.cg import Recurrence
from cgjax.linalg.equilibration import reciprocal, weigh
from cgjax.trust_region.protocol import Solution

# CG reduces the residual by at least this factor. Nearer the minimum the factor is √(‖g‖/peak ‖g‖),
# which makes the convergence superlinear (Dembo and Steihaug, 1983).
LOOSEST_FORCING = 0.5
# One solve makes at most this many products.
MOST_PRODUCTS = 10_000


@dataclasses.dataclass(frozen=True)
class Steihaug:
    """The `Subproblem` that truncated CG solves, in the region ‖scales·s‖ ≤ radius.

    Attributes:
        multiply: The product with B.
        precondition: An approximation to the product with B⁻¹. Without one, `scales` serve.
        scales: The scale of each unknown, or None if all are 1.
        forcing: The factor by which the residual is to fall.
    """

    problem: Problem
    g: Vector
    multiply: Operator
    precondition: Operator | None
    scales: Vector | None
    radius: Scalar
    forcing: Scalar

    def curvature(self, step: Vector) -> tuple[Scalar, int]:
        return self.problem.space.dot(step, self.multiply(step)), 1

    def solve(self, restrict: Operator, fixed: Vector | None, kept: None) -> tuple[Solution, None]:
        space, tol = self.problem.space, self.problem.limits.tol
        pull = None if fixed is None else self.multiply(fixed)
        g = restrict(self.g if pull is None else vectors.add(self.g, pull))
        # CG runs on a gradient of length 1, so that no square overflows or vanishes.
        unit = space.length(g)
        unit = jnp.where(unit > 0, unit, 1)
        b, radius = vectors.scale(-1 / unit, g), self.radius / unit
        goal = self.forcing * space.length(self._unscaled(b))
        # Rounding delays CG beyond the n steps that would do in exact arithmetic.
        limit = min(2 * space.size + 10, MOST_PRODUCTS)

        def iterate(state: Recurrence) -> Recurrence:
            z, is_first = restrict(self._preconditioned(state.r)), state.products == 0
            state, image, curvature = state.turned(space, z, lambda d: restrict(self.multiply(d)))
            to_minimum, to_edge = state.r_z / curvature, self._to_edge(state.x, state.d, radius)
            inside = (curvature > 0) & (to_minimum < to_edge)
            alpha = jnp.where(inside, to_minimum, to_edge)
            # Where B is not finite, the model is taken to be linear along the first direction.
            known, moved = jnp.isfinite(curvature), state.moved(alpha, image)
            moves = jnp.isfinite(alpha) & (known | is_first)
            x, r = choose(moves, moved.x, state.x), choose(moves & known, moved.r, state.r)
            going = inside & known & (space.length(self._unscaled(r)) > goal)
            going &= tol is None or unit * self.problem.norm(r) > tol / 2
            return state._replace(x=x, r=r, going=going & (state.products < limit))

        first = Recurrence.first(space, b, going=goal > 0)
        last = jax.lax.while_loop(lambda state: state.going, iterate, first)
        step = vectors.scale(unit, last.x)
        curvature = unit * space.dot(step, vectors.subtract(b, last.r))
        if fixed is not None and pull is not None:
            curvature += space.dot(vectors.add_scaled(fixed, 2.0, step), pull)
            step = vectors.add(fixed, step)
        return Solution(
            step, curvature, last.products + int(pull is not None), space.scalar(0)
        ), None

    def _unscaled(self, r: Vector) -> Vector:
        return r if self.scales is None else weigh(reciprocal(self.scales), r)

    def _preconditioned(self, r: Vector) -> Vector:
        if self.precondition is not None:
            return self.precondition(r)
        return self._unscaled(self._unscaled(r))

    def _to_edge(self, s: Vector, d: Vector, radius: Scalar) -> Scalar:
        """The α > 0 at which s + αd reaches the edge of the region."""
        s, d = (v if self.scales is None else weigh(self.scales, v) for v in (s, d))
        s = vectors.scale(1 / radius, s)
        s_s, s_d, d_d = self.problem.space.reduce([products(s, s), products(s, d), products(d, d)])
        return radius * (jnp.sqrt(s_d**2 + d_d * jnp.maximum(1 - s_s, 0)) - s_d) / d_d


def forcing(space: Space, norm: Scalar, peak_norm: Scalar) -> Scalar:
    """The factor by which CG is to reduce the residual, at a gradient of this norm."""
    return jnp.fmax(jnp.fmin(jnp.sqrt(norm / peak_norm), LOOSEST_FORCING), space.eps**0.5)


def downward_direction(
    space: Space, multiply: Operator, start: Vector, limit: int
) -> tuple[Vector, Scalar, Scalar]:
    """A unit vector d, its curvature dᵀBd, and the number of products that it took to find.

    CG on B·s = `start` meets a direction of negative curvature unless `start` has no part along
    one, so it should be random (Royer, O'Neill and Wright, 2020). The curvature is reported as 0 if
    CG converges first, makes `limit` products, or finds one that rounding could explain.
    """
    goal = 1e-4 / space.size * space.dot(start, start)

    def iterate(carry: tuple[Recurrence, Scalar, Scalar]) -> tuple[Recurrence, Scalar, Scalar]:
        state, image, curvature = carry[0].turned(space, carry[0].r, multiply)
        state, d_d = state.moved(state.r_z / curvature, image), space.dot(state.d, state.d)
        going = (curvature > 0) & (space.dot(state.r, state.r) > goal) & (state.products < limit)
        steepest = jnp.maximum(carry[2], space.length(image) / jnp.sqrt(d_d))
        return state._replace(going=going), curvature / d_d, steepest

    zero = manual_axes.vary(space.scalar(0), space.separate_axes)
    first = Recurrence.first(space, start, going=goal > 0), zero, zero
    last, curvature, steepest = jax.lax.while_loop(lambda carry: carry[0].going, iterate, first)
    curvature = jnp.where(curvature < -(space.eps**0.5) * steepest, curvature, 0)
    return vectors.scale(1 / space.length(last.d), last.d), curvature, last.products
