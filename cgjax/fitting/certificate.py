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

import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose, first_of
from cgjax.fitting import null_space, probes
from cgjax.fitting.inquiry import Finding, Inquiry, inquire
from cgjax.fitting.probes import Survey
from cgjax.fitting.site import Site

# Rounding matters to a fit once it changes the residuals by this share of their length.
ROUNDING_MATTERS = 0.01
# The model must then be able to change them by this many times as much as rounding does.
LEAST_SIGNAL = 16.0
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


def examine(site: Site, room: Scalar, wanted: Scalar) -> Verdict:
    """Judge the site, with at most `room` calls. Unless `wanted`, it makes none."""
    found = inquire(site, room, wanted)
    rounding_matters = site.rounding > ROUNDING_MATTERS * site.misfit
    is_minimum, has_null_space = Finding.MINIMUM.of(found), Finding.NULL_SPACE.of(found)
    survey, is_complete = _survey(site, found, wanted & rounding_matters, room - found.calls)
    lowest = choose(Finding.LOWER.of(found), found.lowest, survey.lowest)
    has_lower = lowest.value < site.value

    # The phase of a sine on Unix times is all rounding in float32, so any residual could be.
    is_swamped = rounding_matters & (survey.first_change < LEAST_SIGNAL * site.rounding)
    has_dead_columns = has_null_space & found.is_dead
    has_underflowed = has_dead_columns & survey.any_change
    has_underflowed |= null_space.enters_residuals(
        site, found.suspects, found.held, has_dead_columns
    )
    terms_cancel = site.rounding > site.problem.space.eps ** (1 / 3) * site.misfit
    seems_redundant = has_null_space & ~(found.hides_fall | has_underflowed | terms_cancel)
    rises, jacobians = null_space.rank_rises(
        site, found.held, found.rank, seems_redundant & ~has_lower
    )
    calls = found.calls + survey.calls
    weakest = jnp.where(is_minimum & ~has_lower, found.weakest, 1)
    is_noisy, more_calls = null_space.noise_hides_dependence(site, weakest, room - calls)
    is_complete &= ~is_noisy | (calls + more_calls < room)

    status = first_of(
        (has_lower, Status.RUNNING),
        (~is_complete, Status.MAX_EVALUATIONS),
        (is_minimum & ~(is_swamped | is_noisy), Status.CONVERGED),
        (seems_redundant & ~rises, Status.CONVERGED),
        (Finding.EDGE.of(found), Status.LINE_SEARCH_FAILED),
        otherwise=Status.PRECISION_LOSS,
    )
    x = flat.unflatten(lowest.x, site.local.linear.x)
    return Verdict(status, x, calls + more_calls, jacobians, found.products)


def _survey(
    site: Site, found: Inquiry, rounding_matters: Scalar, room: Scalar
) -> tuple[Survey, Scalar]:
    """The probes that the finding calls for, and whether there was room for all of them.

    A plateau may end where some unknowns are far larger or smaller, so a sweep looks there. A
    minimum where rounding matters gets up to three probes:

    1. A point nearby shows how much the model can change at all.
    2. Zero shows whether terms that cancel are hiding far smaller data. With no more residuals than
       unknowns, it might only be a trivial solution.
    3. The model's step is tried if it promises much, as the noise is only an estimate.
    """
    sweeps = Finding.NULL_SPACE.of(found) | Finding.OPEN.of(found)
    last = 2 if len(site.residual) > len(site.x) else 1
    count = first_of(
        (sweeps, probes.sweep_length(found.suspects)),
        (~(Finding.MINIMUM.of(found) & rounding_matters), 0),
        (found.step.any(), last + 1),
        otherwise=last,
    )

    def point(number: Scalar) -> Scalar:
        # Scalar weights choose the probe, so that the three points are never stored together.
        spread = jnp.where(number == 0, site.problem.space.eps**0.25, 0).astype(site.x.dtype)
        base = jnp.where((number == 0) | (number == last), site.x, 0)
        at_minimum = base * (1 + spread * site.random) + jnp.where(number == last, found.step, 0)
        return jnp.where(sweeps, probes.swept(site, found.suspects, number), at_minimum)

    return probes.survey(site, point, jnp.minimum(count, room)), count <= room
