"""A problem with manifolds or an L1 penalty, restated near a solution as a smooth one in a box.

The penalty is linear in the solution's orthant, so the orthant's boundary becomes bounds at zero.
A leaf on a manifold is replaced by a step u from the solution. In the tangent part of u, the
Jacobian of the gradient is the Riemannian Hessian. The normal part does not move the point, so a
multiple of it is added to the gradient to keep that Jacobian invertible.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.box import Box
from cgjax.core.manifold import Manifold
from cgjax.core.objective import Evaluation, Objective
from cgjax.core.problem import Problem
from cgjax.core.vectors import Vector, blockwise
from cgjax.geometry import geometry_of
from cgjax.geometry.orthant import signs_ahead, with_penalty
from cgjax.implicit.jacobian import Jacobian
from cgjax.implicit.transposable import nan_unless
from cgjax.linalg.sampling import random_vector


class Chart(NamedTuple):
    """The constants of the restated problem. They are not differentiated.

    Attributes:
        signs: The orthant, as ±1 for each unknown. It is None without a penalty.
        normal_curvature: The curvature given to normal directions. On each leaf it is about that
            of the Hessian, so as not to worsen the condition. It is None without manifolds.
    """

    signs: Vector | None
    normal_curvature: Vector | None

    @classmethod
    def at(cls, problem: Problem, x: Vector) -> "Chart":
        """The chart around the solution x."""
        chart = cls(None if problem.l1 is None else _signs(problem, x), None)
        if problem.manifolds is None:
            return chart
        objective, _, origin = chart.local(problem, x)
        v = random_vector(problem.space, x, 0)
        product = Jacobian.at(objective, origin, symmetric=True).multiply(v)

        def largest(_: object, block: jax.Array) -> jax.Array:
            size = jnp.abs(block).max()
            return jnp.full_like(block, jnp.where(size > 0, size, 1).astype(block.dtype))

        ones = blockwise(jnp.ones_like, x)
        return chart._replace(normal_curvature=problem.manifolds.map(largest, ones, product))

    def local(self, problem: Problem, x: Vector) -> tuple[Objective, Box | None, Vector]:
        """The smooth objective, its bounds, and the point that stands for x.

        The objective's `aux` is the triple (x, gradient, aux) as the user sees them in a result, so
        that differentiating it gives the tangents of all three.
        """
        manifolds, given = problem.manifolds, problem.objective
        geometry = geometry_of(dataclasses.replace(problem, box=None))

        def tangent(v: Vector) -> Vector:
            return v if manifolds is None else manifolds.project_tangent(x, v)

        def with_normal(v: Vector, u: Vector, power: int) -> Vector:
            """The tangent part of v, plus the normal part of u times its curvature to `power`."""
            if (curvature := self.normal_curvature) is None:
                return tangent(v)
            normal = vectors.subtract(u, tangent(u))
            return blockwise(lambda t, k, n: t + k**power * n, tangent(v), curvature, normal)

        def evaluate(u: Vector) -> Evaluation:
            point = u
            if manifolds is not None:
                point = manifolds.map(lambda m, x, v: x + m.embed(x, v), u, x, tangent(u))
            value, g, aux = geometry.read(point, given.evaluate(point))
            smooth = g if self.signs is None else with_penalty(g, problem.l1, self.signs)  # type: ignore[arg-type]
            reported = point, geometry.report(point, g), aux
            return Evaluation(value, with_normal(smooth, u, 1), reported)

        def precondition(u: Vector, v: Vector) -> Vector:
            return with_normal(given.preconditioner_at(problem.space, x)(tangent(v)), v, -1)  # type: ignore[misc]

        origin = x if manifolds is None else manifolds.map(lambda _, v: jnp.zeros_like(v), x, x)
        box = problem.box if self.signs is None else _orthant(problem, x, self.signs)
        # A matrix that cgjax builds never comes with manifolds, so it needs no chart.
        own = precondition if callable(given.precondition) else given.precondition
        return Objective(None, evaluate, own), box, origin

    def point(self, problem: Problem, x: Vector, u: Vector) -> Vector:
        """The point that u stands for in the chart around x."""
        if problem.manifolds is None:
            return u
        step = problem.manifolds.project_tangent(x, u)
        return problem.manifolds.map(lambda m, x, v: m.retract(x, v), u, x, step)

    def sizes(self, problem: Problem, x: Vector) -> Vector:
        """The magnitude that sets the rounding error of each unknown.

        A retraction mixes the entries of a leaf, so on a manifold all take that of the largest.
        """
        if problem.manifolds is None:
            return vectors.magnitudes(x)

        def largest(manifold: Manifold, leaf: jax.Array) -> jax.Array:
            size = jnp.abs(manifold.coordinates(leaf, leaf)).max()
            return jnp.full_like(leaf, size.astype(leaf.dtype))

        return vectors.magnitudes(problem.manifolds.map(largest, x, x))

    def slope_limits(self, problem: Problem, x: Vector) -> Box | None:
        """The range of slopes for which an unknown stays at zero, or None without a penalty.

        The penalty's slope jumps by twice its weight at zero. A slope steeper than that would drive
        the unknown into the opposite orthant, unless one of the user's bounds is in the way.
        """
        if self.signs is None or problem.l1 is None:
            return None

        def steepest(w: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            return jnp.where((w > 0) & (low.real < 0) & (high.real > 0), 2 * w, jnp.inf)

        limit = blockwise(steepest, problem.l1, *_bounds(problem, x))
        return Box(
            blockwise(lambda s, v: jnp.where(s < 0, -v, -jnp.inf), self.signs, limit),
            blockwise(lambda s, v: jnp.where(s > 0, v, jnp.inf), self.signs, limit),
        )


def _bounds(problem: Problem, x: Vector) -> Box:
    ends = (tuple(jnp.full_like(block, end) for block in x) for end in (-jnp.inf, jnp.inf))
    return problem.box or Box(*ends)


def _signs(problem: Problem, x: Vector) -> Vector:
    """The orthant of x. A zero takes the sign of −g, unless its bounds allow only the other."""

    def side(sign: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        positive = (low.real >= 0) | ((high.real > 0) & (sign >= 0))
        return jnp.where(positive, jnp.ones_like(sign), -1)

    return blockwise(side, signs_ahead(x, problem.objective.evaluate(x).g), *_bounds(problem, x))


def _orthant(problem: Problem, x: Vector, signs: Vector) -> Box:
    """The user's bounds, tightened so that no penalised unknown can change its sign."""
    assert problem.l1 is not None

    def tighten(side: int, bound: jax.Array, sign: jax.Array, w: jax.Array) -> jax.Array:
        bound = _with_kink(bound, (bound == 0) & (w > 0))
        return jnp.where((w > 0) & (sign == side) & (side * bound.real < 0), 0, bound)

    lower, upper = _bounds(problem, x)
    return Box(
        blockwise(lambda *blocks: tighten(1, *blocks), lower, signs, problem.l1),
        blockwise(lambda *blocks: tighten(-1, *blocks), upper, signs, problem.l1),
    )


@jax.custom_jvp
def _with_kink(bound: jax.Array, kinked: jax.Array) -> jax.Array:
    """`bound`, with a NaN derivative where `kinked` says that it lies on the penalty's kink."""
    return bound


_with_kink.defjvp(lambda given, dots: (_with_kink(*given), nan_unless(~given[1], dots[0])))
