"""Powell's dogleg: a step z with ‖z‖ ≤ radius that makes the linear model ‖F + A·z‖ small."""

import jax
import jax.numpy as jnp
from jax.scipy import linalg

from cgjax.core.flat import length, multiply
from cgjax.core.vectors import Scalar
from cgjax.xla.one_kernel import elimination
from cgjax.xla.one_kernel.branches import is_inside_kernel


def newton_step(eps: float, matrix: jax.Array, residual: jax.Array) -> jax.Array:
    """−A⁻¹F, for rows of size 1. As in MINPACK, a zero pivot is replaced by a very small one."""
    if is_inside_kernel():
        return -elimination.solve(matrix, residual, eps)
    factors, pivots = linalg.lu_factor(matrix)
    factors = jnp.where(jnp.eye(len(residual), dtype=bool) & (factors == 0), eps, factors)
    return -linalg.lu_solve((factors, pivots), residual)


def step(
    matrix: jax.Array,
    residual: jax.Array,
    newton: jax.Array,
    radius: Scalar,
    room: tuple[jax.Array, ...] | None,
) -> jax.Array:
    """The point where the path from 0 through the Cauchy point to `newton` leaves the radius.

    It is `newton` itself if that is within the radius. The caller has already weighted the rows of
    `matrix` and `residual`. `room` holds the least and the greatest z that the bounds allow.
    """
    norm = length(residual)
    downhill = -multiply(residual / norm, matrix)
    if room is not None:
        # An unknown that is at a bound cannot descend through it.
        downhill = jnp.where(jnp.where(downhill > 0, room[1], room[0]) == 0, 0, downhill)
    slope = length(downhill)
    downhill /= jnp.where(slope > 0, slope, 1)
    curvature = length(multiply(matrix, downhill))
    # The Cauchy point minimises the model along the steepest descent, within the radius.
    descent = jnp.where(slope > 0, jnp.minimum(norm * (slope / curvature) / curvature, radius), 0)
    cauchy = descent * downhill

    # The second leg heads for the Newton point, and is left out if that is not finite.
    leg = newton - cauchy
    leg = jnp.where(jnp.isfinite(length(leg)), leg / length(leg), 0)
    along = multiply(cauchy / radius, leg)
    to_edge = radius * (jnp.sqrt(along**2 + 1 - (descent / radius) ** 2) - along)
    z = jnp.where(length(newton) <= radius, newton, cauchy + jnp.nan_to_num(to_edge * leg))
    if room is None:
        return z
    # Clipping can ruin the dogleg step, so the clipped Cauchy step replaces one that promises too
    # little (Bellavia, Macconi and Morini, 2003).
    z, cauchy = jnp.clip(z, *room), jnp.clip(cauchy, *room)
    fall, cauchy_fall = (norm - length(residual + multiply(matrix, v)) for v in (z, cauchy))
    return jnp.where(fall >= cauchy_fall / 10, z, cauchy)
