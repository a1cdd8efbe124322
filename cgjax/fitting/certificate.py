"""Whether a point solves a fit: the one place where a fit without `tol` is found to have converged.

It asks three questions, in terms that depend on the units of neither x nor r.

1. Does the Gauss–Newton model promise a fall beyond the noise in the cost? Usually it does not, and
   J has full rank, and a few calls confirm that the cost curves about as the model does.
2. If it does, is the model wrong? At a kink, or where the residuals themselves curve, it is, and a
   walk along its step finds the cost rising on both sides. A walk that does not shows a plateau or
   a drift to infinity. `inquiry.py` asks these two questions.
3. If J has a null space, is that because the residuals truly do not depend on those directions? A
   column that has underflowed, or that is dependent only by rounding, hides what is left to gain.
   `null_space.py` has the tests.

Any probe that is clearly lower gives a point to go on from.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose, first_of
from cgjax.fitting import null_space, probes
from cgjax.fitting.inquiry import Finding, Inquiry, inquire
from cgjax.fitting.probes import Survey
from cgjax.fitting.site import Site
from cgjax.linalg.orthogonal import row_at

# Rounding matters to a fit once it changes the residuals by this share of their length.
ROUNDING_MATTERS = 0.01
# The model must then be able to change them by this many times as much as rounding does.
LEAST_SIGNAL = 16.0
# Redundant unknowns whose terms exceed the residuals by this factor have drifted along a plateau.
LARGEST_TERMS = 1e7
# An ordinary minimum takes at most this many calls to confirm.
PROBES_AT_MINIMUM = 12


class Verdict(NamedTuple):
    """The answer of the certificate.

    Attributes:
        status: `CONVERGED`, `RUNNING` to go on from `x`, or the reason why neither is shown.
        calls: The number of calls of the residuals that it made.
        jacobians: The number of Jacobians at other points.
        products: The number of products with JᵀJ.
    """

    status: Scalar
    x: Vector
    calls: Scalar
    jacobians: Scalar
    products: Scalar


def examine(site: Site, room: Scalar, wanted: Scalar, tries_zeros: Scalar) -> Verdict:
    """Judge the site if that is `wanted`, with at most `room` calls.

    Otherwise it makes no call, or one if it `tries_zeros` for the unknowns that have vanished.
    """
    found = inquire(site, room, wanted)
    rounding_matters = wanted & (site.rounding > ROUNDING_MATTERS * site.misfit)
    is_minimum, has_null_space = Finding.MINIMUM.of(found), Finding.NULL_SPACE.of(found)
    room -= found.calls
    survey, is_noisy, is_complete = _survey(site, found, rounding_matters, tries_zeros, room)
    lowest = choose(Finding.LOWER.of(found), found.lowest, survey.lowest)
    has_lower = lowest.value < site.value

    # The phase of a sine on Unix times is all rounding in float32, so any residual could be. So it
    # could where the model's terms cancel altogether, and the data are far smaller than they are.
    is_swamped = rounding_matters & (survey.first_changes < LEAST_SIGNAL * site.rounding).any()
    has_dead_columns = has_null_space & found.is_dead
    has_underflowed = has_dead_columns & survey.any_change
    has_underflowed |= null_space.enters_residuals(
        site, found.suspects, found.held, has_dead_columns
    )
    eps = site.problem.space.eps
    terms_cancel = site.rounding > min(eps ** (1 / 3), LARGEST_TERMS * eps) * site.misfit
    seems_redundant = has_null_space & ~(found.hides_fall | has_underflowed | terms_cancel)
    rises, jacobians = null_space.rank_rises(
        site, found.held, found.rank, seems_redundant & ~has_lower
    )

    status = first_of(
        (has_lower, Status.RUNNING),
        (~is_complete, Status.MAX_EVALUATIONS),
        (is_minimum & ~(is_swamped | is_noisy), Status.CONVERGED),
        (seems_redundant & ~rises, Status.CONVERGED),
        (Finding.EDGE.of(found), Status.LINE_SEARCH_FAILED),
        otherwise=Status.PRECISION_LOSS,
    )
    x = flat.unflatten(lowest.x, site.local.linear.x)
    return Verdict(status, x, found.calls + survey.calls, jacobians, found.products)


def _survey(
    site: Site, found: Inquiry, rounding_matters: Scalar, tries_zeros: Scalar, room: Scalar
) -> tuple[Survey, Scalar, Scalar]:
    """The probes that the finding calls for, whether J is noisy, and whether all had room.

    A plateau may end where some unknowns are far larger or smaller, so a sweep looks there. A
    minimum where rounding matters gets up to four probes:

    1. A point nearby shows how much the model can change at all.
    2. A point near zero shows how much is left of the model's terms once they have cancelled.
    3. Zero itself may be the better fit, though a model that divides by an unknown is NaN there.
    4. The model's step is tried if it promises much, as the noise is only an estimate.

    The second and third need more residuals than unknowns, or zero might be a trivial solution.

    A minimum with nearly dependent columns then gets the `short_moves`. J is noisy if it predicts
    none of them.
    """
    is_minimum, vanished = Finding.MINIMUM.of(found), _vanished(site)
    sweeps = Finding.NULL_SPACE.of(found) | Finding.OPEN.of(found)
    last = jnp.where(site.rows > len(site.x), jnp.int32(3), 1)
    count = first_of(
        (tries_zeros & vanished.any(), 1),
        (sweeps, probes.sweep_length(found.suspects)),
        (~(is_minimum & rounding_matters), 0),
        (found.step.any(), last + 1),
        otherwise=last,
    )
    moves, move_count = null_space.short_moves(site, jnp.where(is_minimum, found.weakest, 1))

    def point(number: Scalar) -> jax.Array:
        # Scalar weights choose the probe, so that the points are never stored together.
        is_move, nearby = number >= count, site.problem.space.eps**0.25
        spread = jnp.where(is_move, row_at(moves, number - count), nearby)
        moved = site.x * (1 + spread * site.random)
        near_zero = jnp.where(number == 1, site.problem.space.eps, 0) * site.x
        zero_or_step = jnp.where(number == last, site.x + found.step, near_zero)
        at_minimum = jnp.where(is_move | (number == 0), moved, zero_or_step)
        examined = jnp.where(sweeps, probes.swept(site, found.suspects, number), at_minimum)
        return jnp.where(tries_zeros, jnp.where(vanished, 0, site.x), examined)

    survey = probes.survey(site, point, count, jnp.minimum(count + move_count, room))
    is_noisy = (move_count > 0) & ~survey.is_predicted
    return survey, is_noisy, survey.is_predicted | (count + move_count <= room)


def _vanished(site: Site) -> jax.Array:
    """Marks the unknowns that are tiny beside their start, and that are not yet zero or at a bound.

    Where J is singular at a solution of zero, each step only shortens x by a fixed factor, and no
    relative test would ever be met.
    """
    space = site.problem.space
    start, (_, zero) = abs(flat.flatten(space, site.problem.x0)), site.inside(0 * site.x)
    is_tiny = abs(site.x) < space.eps**0.25 * jnp.where(start == 0, start.max(), start)
    return is_tiny & (site.x != zero)
