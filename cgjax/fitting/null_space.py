"""Tells columns of J that are truly dependent from those that only rounding makes so.

The first kind, as in a·b·x, leaves many equally good fits. The second hides a direction in which
the cost may have far to fall, as for a line on Unix times, or after a drift towards infinity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import norm

from cgjax.core import flat, manual_axes
from cgjax.core.vectors import Scalar
from cgjax.fitting.jacobian import Linearised, lengths
from cgjax.fitting.local import RESOLVED, DenseLocal, System
from cgjax.fitting.probes import Site
from cgjax.linalg import orthogonal

# What a matrix-free solve has not resolved counts as null if it leaves at most this many roundings.
UNRESOLVED = 100.0
# Columns that are truly dependent leave at most this many roundings of their combination.
ROUNDINGS_LEFT = 2.0
# What they leave is noise, so it explains at most this many standard deviations of the residuals.
SIGNIFICANT = 5.0
# The rank of J is also found at the start, and where x is multiplied by 2 to each of these powers.
EXPONENTS = (-20, 20, -45, 45, -80, 80)


class NullDirection(NamedTuple):
    """A combination z of columns that cancels, or zeros if none `exists`.

    It `is_real` if what it leaves is more than the error of the columns, or explains the residuals.
    """

    z: jax.Array
    exists: Scalar
    is_real: Scalar
    products: Scalar


def null_direction(
    site: Site, system: System, unexplained: jax.Array, random: jax.Array, wanted: Scalar
) -> NullDirection:
    """The part of a random vector that the matrix maps to nothing."""
    space = site.problem.space

    def project(_: Scalar, carry: tuple[jax.Array, jax.Array, Scalar]) -> tuple[jax.Array, ...]:
        z, _, products = carry
        solved = system.solve(system.multiply(z), -z)
        z = jnp.where(abs(z + solved.z).max() > RESOLVED, z + solved.z, 0)
        return z, solved.remainder, products + solved.products

    random = jnp.where((system.units > 0) & wanted, random, 0)
    first = manual_axes.vary((random, unexplained, jnp.int32(0)), space.separate_axes)
    # The second projection removes the rounding error of the first.
    z, left, products = jax.lax.fori_loop(0, 2, project, first)
    roundings = norm(left) / (space.eps * norm(z))
    exists = roundings <= UNRESOLVED if system.rank is None else abs(z).max() > 0
    explained = flat.multiply(left / norm(left), unexplained) ** 2
    freedom = len(site.residual) - len(site.x)
    explains = explained * freedom > SIGNIFICANT**2 * (jnp.sum(unexplained**2) - explained)
    is_real = (roundings > ROUNDINGS_LEFT) | (explains & (freedom > 0))
    return NullDirection(jnp.where(exists, z, 0), exists, is_real, products)


def rank_rises(site: Site, held: jax.Array, rank: Scalar, wanted: Scalar) -> tuple[Scalar, Scalar]:
    """Whether J clearly has more than this rank at some other point, and the Jacobians it took.

    Columns that are truly dependent are so everywhere. The `held` unknowns stay where they are.
    """
    local, problem, space = site.local, site.problem, site.problem.space
    if not isinstance(local, DenseLocal):
        return jnp.bool(False), jnp.int32(0)
    factors = space.scalar(2.0 ** np.array(EXPONENTS))
    points = jnp.concatenate([factors[:, None] * site.x[None], flat.flatten(space, problem.x0)[None]])

    def examine(carry: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        count = carry[1]
        point, x = site.inside(jnp.where(held, site.x, points[count]))
        columns = Linearised.at(problem, point, 1.0).columns_by_jax()
        units = 1 / lengths(columns)
        scaled = jnp.where((~held & (units > 0) & jnp.isfinite(units))[:, None], columns * units[:, None], 0)
        basis = orthogonal.basis(scaled, space.eps**0.5)
        # The Jacobian of a linear model is the same everywhere, so one other point is enough.
        is_linear = (columns == local.columns).all() & (held | (x != site.x) | (x == 0)).all()
        return basis.rank > rank, count + 1, (basis.rank <= rank) & ~is_linear & (count + 1 < len(points))

    first = manual_axes.vary((jnp.bool(False), jnp.int32(0), wanted), space.separate_axes)
    return jax.lax.while_loop(lambda carry: carry[2], examine, first)[:2]
