"""Looks for a direction in which the cost curves far less than its Gauss–Newton model.

The model leaves out the curvature of the residuals themselves. Where they are large, that can
cancel JᵀJ. A slight slope then leads much further down than the model promises, and a point with no
slope may be a saddle. All vectors here are flat and real.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy.linalg import norm

from cgjax.core import flat, manual_axes
from cgjax.core.problem import Problem
from cgjax.core.requests import request
from cgjax.core.vectors import Scalar, Vector
from cgjax.fitting import derivatives
from cgjax.fitting.cost import cost_of
from cgjax.fitting.local import System
from cgjax.fitting.probes import CLEAR_RISE
from cgjax.fitting.site import Site

# The curvature of the cost is weak if it is below this share of the model's.
WEAK = 0.25
# CG ends once its residual has fallen to this fraction of an entry of its right-hand side.
TOLERANCE = 1e-3
# It takes at most this many steps.
MOST_STEPS = 30
# In the right-hand side, the gradient is about this many times as long as the random vector.
SLOPE_WEIGHT = 4.0


class Curvature(NamedTuple):
    """What a search for weak curvature has found.

    Attributes:
        z: The direction to walk along, in the `units` of the system.
        is_doubtful: Whether some curvature is weak, or the calls ran out before that was known.
    """

    z: jax.Array
    is_doubtful: Scalar
    calls: Scalar


class _Iteration(NamedTuple):
    """What one step of CG hands to the next."""

    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    is_weak: Scalar
    calls: Scalar
    going: Scalar


def examine(site: Site, system: System, room: Scalar, wanted: Scalar) -> Curvature:
    """Solve Newton's equation by CG, with a difference of gradients for each product.

    If J is a matrix, CG works in a basis in which the model's Hessian is the identity. Small
    residuals then take two or three steps. A random vector joins the gradient on the right-hand
    side, so CG cannot converge without meeting the weak directions, even those that have no slope.
    """
    space, units, recipes = site.problem.space, system.units, system.recipes
    g, spacing = site.local.multiply_adjoint(site.residual), jnp.sqrt(CLEAR_RISE * site.noise())

    def from_basis(v: jax.Array) -> jax.Array:
        return v if recipes is None else flat.multiply(v, recipes)

    def to_basis(slopes: jax.Array) -> jax.Array:
        return units * slopes if recipes is None else flat.multiply(recipes, units * slopes)

    def iterate(state: _Iteration) -> _Iteration:
        z = from_basis(state.direction)
        image = norm(system.multiply(z) if recipes is None else state.direction)
        step = spacing / image * units * z
        # At a bound there may be room on one side only.
        has_room = (site.inside(site.x + step)[1] == site.x + step).all()
        point, _ = site.inside(site.x + jnp.where(has_room, step, -step))
        change = flat.flatten(space, _gradient(site.problem, point)) - g
        product = image / spacing * to_basis(jnp.where(has_room, change, -change))

        curvature, size = flat.multiply(state.direction, product), jnp.sum(state.residual**2)
        alpha, is_convex = size / curvature, curvature > 0
        residual = state.residual - alpha * product
        left = jnp.sum(residual**2)
        return _Iteration(
            solution=jnp.where(
                is_convex, state.solution + alpha * state.direction, state.direction
            ),
            residual=residual,
            direction=residual + left / size * state.direction,
            is_weak=state.is_weak | ~(curvature > WEAK * image**2),
            calls=state.calls + 1,
            going=is_convex & (left > TOLERANCE**2) & (state.calls + 1 < MOST_STEPS),
        )

    is_used = units > 0 if recipes is None else (recipes != 0).any(1)
    slopes = to_basis(g)
    downhill = jnp.where(norm(slopes) > 0, -slopes / norm(slopes), 0)
    b = jnp.where(is_used, site.random + SLOPE_WEIGHT * len(g) ** 0.5 * downhill, 0)
    first = _Iteration(
        solution=jnp.zeros_like(b),
        residual=b,
        direction=b,
        is_weak=jnp.bool(False),
        calls=jnp.int32(0),
        going=wanted & is_used.any(),
    )
    last = jax.lax.while_loop(
        lambda state: state.going & (state.calls < room),
        iterate,
        manual_axes.vary(first, space.separate_axes),
    )
    return Curvature(from_basis(last.solution), last.is_weak | last.going, last.calls)


def _gradient(problem: Problem, x: Vector) -> Vector:
    """The gradient of the cost, even where JAX would multiply zero by an infinite slope."""
    if problem.objective.forward:
        return problem.objective.evaluate(x).g
    return request(derivatives.gradient, cost_of(problem), x)
