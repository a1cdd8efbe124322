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
from cgjax.core.branching import update_if
from cgjax.core.requests import request
from cgjax.core.vectors import Scalar
from cgjax.fitting.cost import cost_of
from cgjax.fitting.derivatives import slope_overflows
from cgjax.fitting.jacobian import ByColumns, lengths
from cgjax.fitting.local import DEPENDENT, RESOLVED, DenseLocal, System
from cgjax.fitting.site import Site
from cgjax.linalg import orthogonal

# What a matrix-free solve has not resolved counts as null if it leaves at most this many roundings.
UNRESOLVED = 100.0
# Columns that are truly dependent leave at most this many roundings of their combination.
ROUNDINGS_LEFT = 2.0
# What they leave is noise, so it explains at most this many standard deviations of the residuals.
SIGNIFICANT = 5.0
# Columns that leave less than this share of their combination are tested for noise.
NEARLY_DEPENDENT = 0.25
# That test moves x and r by at least this many times their rounding.
SHORTEST_MOVE = 8.0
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
    site: Site, system: System, unexplained: jax.Array, wanted: Scalar
) -> NullDirection:
    """The part of a random vector that the matrix maps to nothing."""
    space = site.problem.space

    def project(_: Scalar, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        z, left, _, products = carry
        solved = system.solve(system.multiply(z), -z)
        z = jnp.where(abs(z + solved.z).max() > RESOLVED, z + solved.z, 0)
        shared = flat.multiply(left, solved.remainder)
        return z, solved.remainder, shared, products + solved.products

    z = jnp.where((system.units > 0) & wanted, site.random, 0)
    first = z, unexplained, space.scalar(0), jnp.int32(0)
    # The second projection removes the error of the first. What they both leave is due to the
    # columns themselves, as the rounding of their sums differs.
    z, left, shared, products = jax.lax.fori_loop(
        0, 2, project, manual_axes.vary(first, space.separate_axes)
    )
    rounding = space.eps * norm(z)
    roundings = jnp.sqrt(jnp.maximum(shared, 0)) / rounding
    if system.rank is None:
        exists = (rounding > 0) & (norm(left) <= UNRESOLVED * rounding)
    else:
        exists = wanted & system.is_singular
    explained = flat.multiply(left / norm(left), unexplained) ** 2
    freedom = space.scalar(site.rows - len(site.x))
    explains = explained * freedom > SIGNIFICANT**2 * (jnp.sum(unexplained**2) - explained)
    is_real = (roundings > ROUNDINGS_LEFT) | (explains & (freedom > 0))
    return NullDirection(jnp.where(exists, z, 0), exists, is_real, products)


def short_moves(site: Site, weakest: Scalar) -> tuple[jax.Array, Scalar]:
    """Ever shorter relative moves that test nearly dependent columns, and how many are of use.

    Where terms cancel within the model, as in 1 − exp(−kx) for a tiny k, r and J are both far
    noisier than rounding x explains. The columns are trusted if J predicts the effect of a move
    that is smaller than their difference, `weakest`. Curvature can spoil such a prediction too, but
    unlike noise it does not do so for ever shorter moves.
    """
    space = site.problem.space
    # A move must stand out from the rounding of both x and r, or any prediction would pass.
    visible = DEPENDENT * site.misfit / norm(site.local.lengths * site.x * site.random)
    shortest = jnp.fmin(SHORTEST_MOVE * space.eps * jnp.fmax(visible, 1), space.eps**0.5)
    moves = weakest * space.scalar(0.5 ** np.arange(4, 4 - np.log2(space.eps), 4))
    count = 1 + jnp.sum(moves > shortest, dtype=jnp.int32)
    return jnp.maximum(moves, shortest), jnp.where(weakest < NEARLY_DEPENDENT, count, 0)


def enters_residuals(site: Site, dead: jax.Array, held: jax.Array, wanted: Scalar) -> Scalar:
    """Whether the residuals are computed from unknowns whose columns are zero.

    A narrow peak far from the data underflows wherever a sweep puts it. But as its position nears
    the largest float, its slope overflows before it is multiplied by that zero. An unknown that is
    unused, or that the data multiply by zero, never gets so far. A fit in which no free unknown
    has any effect is on a plateau in any case. The test is void if a bound holds another unknown at
    zero, as that may be the peak's amplitude.
    """
    problem = site.problem
    huge = float(jnp.finfo(problem.space.dtype).max) ** 0.9

    def overflows(_: Scalar) -> Scalar:
        point, _ = site.inside(jnp.where(dead, huge, site.x))
        step = flat.unflatten(jnp.where(dead, huge, jnp.zeros_like(site.x)), point)
        is_known, is_nan = request(slope_overflows, cost_of(problem), problem.space, point, step)
        return (is_known & is_nan) | (dead | held).all()

    return update_if(wanted & ~(held & (site.x == 0)).any(), overflows, jnp.bool(False))


def rank_rises(site: Site, held: jax.Array, rank: Scalar, wanted: Scalar) -> tuple[Scalar, Scalar]:
    """Whether J clearly has more than this rank at some other point, and the Jacobians it took.

    Columns that are truly dependent are so everywhere. The `held` unknowns stay where they are.
    """
    local, problem, space = site.local, site.problem, site.problem.space
    if not isinstance(local, DenseLocal):
        return jnp.bool(False), jnp.int32(0)
    factors = space.scalar(2.0 ** np.array(EXPONENTS))
    points = jnp.concatenate(
        [factors[:, None] * site.x[None], flat.flatten(space, problem.x0)[None]]
    )

    def examine(carry: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        count = carry[1]
        point, x = site.inside(jnp.where(held, site.x, points[count]))
        columns = ByColumns.at(problem, point, 1.0).columns_by_jax
        units = 1 / lengths(columns)
        counts = ~held & (units > 0) & jnp.isfinite(units)
        scaled = jnp.where(counts[:, None], columns * units[:, None], 0)
        rises = orthogonal.basis(scaled, space.eps**0.5).rank > rank
        # The Jacobian of a linear model is the same everywhere, so one other point is enough.
        is_same = jnp.sum(abs(columns - local.columns)) == 0
        is_linear = is_same & (held | (x != site.x) | (x == 0)).all()
        return rises, count + 1, ~(rises | is_linear) & (count + 1 < len(points))

    first = manual_axes.vary((jnp.bool(False), jnp.int32(0), wanted), space.separate_axes)
    return jax.lax.while_loop(lambda carry: carry[2], examine, first)[:2]
