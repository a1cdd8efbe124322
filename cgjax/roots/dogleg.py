"""Powell's dogleg: a step z with ‖z‖ ≤ radius that makes ‖W(f + A·z)‖ small."""

import jax
import jax.numpy as jnp
from jax.scipy import linalg

from cgjax.core.flat import length, multiply
from cgjax.core.vectors import Scalar


def newton_step(eps: float, matrix: jax.Array, f: jax.Array) -> jax.Array:
    """−A⁻¹f, for rows of size 1. As in MINPACK, a zero pivot is taken for a very small one."""
    factors, pivots = linalg.lu_factor(matrix)
    factors = jnp.where(jnp.eye(len(f), dtype=bool) & (factors == 0), eps, factors)
    return -linalg.lu_solve((factors, pivots), f)


def step(
    matrix: jax.Array,
    f: jax.Array,
    newton: jax.Array,
    radius: Scalar,
    room: tuple[jax.Array, ...] | None,
) -> jax.Array:
    """The step for weighted rows. `room` holds the least and greatest z that the bounds allow."""
    size = length(f)
    downhill = -multiply(f / size, matrix)
    if room is not None:
        downhill = jnp.where(jnp.where(downhill > 0, room[1], room[0]) == 0, 0, downhill)
    slope = length(downhill)
    downhill /= jnp.where(slope > 0, slope, 1)
    curvature = length(multiply(matrix, downhill))
    reach = jnp.where(slope > 0, jnp.minimum(size * (slope / curvature) / curvature, radius), 0)
    cauchy = reach * downhill

    onward = newton - cauchy
    onward = jnp.where(jnp.isfinite(length(onward)), onward / length(onward), 0)
    along = multiply(cauchy / radius, onward)
    to_edge = radius * (jnp.sqrt(along**2 + 1 - (reach / radius) ** 2) - along)
    z = jnp.where(length(newton) <= radius, newton, cauchy + jnp.nan_to_num(to_edge * onward))
    if room is None:
        return z
    # Cut off by the bounds, the step may lead nowhere, but the steepest descent cannot
    # (Bellavia, Macconi and Morini, 2003).
    z, cauchy = jnp.clip(z, *room), jnp.clip(cauchy, *room)
    fall, cauchy_fall = (size - length(f + multiply(matrix, v)) for v in (z, cauchy))
    return jnp.where(fall >= cauchy_fall / 10, z, cauchy)
