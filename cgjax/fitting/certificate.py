"""Whether a point solves a fit: the one place where a fit without `tol` is found to have converged.

It asks three questions, in terms that depend on the units of neither x nor r.

1. Does the Gauss–Newton model promise a fall beyond the noise in the cost? Usually it does not, and
   J has full rank, and nothing need be evaluated.
2. If it does, is the model wrong? At a kink, or where the residuals themselves curve, it is. A walk
   along its step then finds the cost rising on both sides. That curvature joins J as a further row,
   and the first question is asked again. A walk that never rises shows a plateau or a drift.
3. If J has a null space, is that because the residuals truly do not depend on those directions? A
   column that has underflowed, or that is dependent only by rounding, hides what is left to gain.

Any probe that is clearly lower gives a point to go on from.
"""

import enum
import os #DBG
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy.linalg import norm

from cgjax.core import flat, manual_axes
from cgjax.core.box import Box
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose, first_of
from cgjax.fitting import null_space, probes
from cgjax.fitting.local import Local
from cgjax.fitting.probes import Lowest, Site
from cgjax.linalg.sampling import random_vector

# An unknown takes part in a direction if its relative move is at least this share of the greatest.
TAKES_PART = 0.01
# Rounding matters to a fit once it changes the residuals by this share of their length.
ROUNDING_MATTERS = 0.01
# The model must then be able to change them by this many times as much as rounding does.
LEAST_SIGNAL = 16.0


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


class Finding(enum.IntEnum):
    """What the walks have found."""

    UNDECIDED = 0
    # The model, with the curvature that the walks have added, has its minimum at the site.
    MINIMUM = 1
    # So it has, apart from directions in which it is flat.
    NULL_SPACE = 2
    # The model promises a fall, and the cost neither falls nor rises to disprove that.
    OPEN = 3
    # The model promises a fall beyond the edge of the domain.
    EDGE = 4
    # A probe is clearly lower.
    LOWER = 5


class _Inquiry(NamedTuple):
    """What one walk hands to the next.

    Attributes:
        held: Marks the unknowns that bounds hold.
        rows: The further rows of J, of which the first `count` are in use.
        suspects: Marks the unknowns that take part in the last direction.
        is_dead: Whether those have columns of zeros.
        trusts_faint: Whether a walk has shown that the faint columns are right.
        hides_fall: Whether columns are dependent only by rounding.
        rank: The rank of J with those rows, if J is a matrix.
    """

    finding: Scalar
    held: jax.Array
    rows: jax.Array
    count: Scalar
    lowest: Lowest
    suspects: jax.Array
    is_dead: Scalar
    trusts_faint: Scalar
    hides_fall: Scalar
    rank: Scalar
    calls: Scalar
    products: Scalar


def examine(local: Local, measured_noise: Scalar, room: Scalar, wanted: Scalar) -> Verdict:
    """Judge the point of `local`, with at most `room` calls. Unless `wanted`, it does nothing."""
    site, space = Site.of(local, measured_noise), local.linear.problem.space
    (random,) = random_vector(Space.of((site.x,)), (site.x,), 0)
    found = _inquire(site, random, room, wanted)
    is_one_of = lambda *findings: jnp.isin(found.finding, jnp.int32(findings))  # noqa: E731

    # A plateau may end where some unknowns are far larger or smaller, so a sweep looks there.
    sweeps = is_one_of(Finding.NULL_SPACE, Finding.OPEN)
    rounding_matters = site.rounding > ROUNDING_MATTERS * site.misfit
    needs_signal = is_one_of(Finding.MINIMUM) & rounding_matters
    nearby = site.x * (1 + space.eps**0.25 * random)
    count = jnp.where(sweeps, probes.sweep_length(found.suspects), needs_signal.astype(jnp.int32))
    count = jnp.where(wanted, count, 0)
    survey = probes.survey(
        site,
        lambda number: jnp.where(sweeps, probes.swept(site, found.suspects, number), nearby),
        jnp.minimum(count, room - found.calls),
    )

    lowest = choose(is_one_of(Finding.LOWER), found.lowest, survey.lowest)
    is_swamped = needs_signal & (survey.change < LEAST_SIGNAL * site.rounding)
    has_underflowed = found.is_dead & ((survey.change > 0) | (local.lengths == 0).all())
    is_redundant = is_one_of(Finding.NULL_SPACE) & ~(found.hides_fall | has_underflowed | rounding_matters)
    is_redundant &= survey.lowest.value == site.value
    rises, jacobians = null_space.rank_rises(site, found.held, found.rank, is_redundant)
    is_redundant &= ~rises
    status = first_of(
        (lowest.value < site.value, Status.RUNNING),
        (found.calls + count > room, Status.MAX_EVALUATIONS),
        ((is_one_of(Finding.MINIMUM) & ~is_swamped) | is_redundant, Status.CONVERGED),
        (is_one_of(Finding.EDGE), Status.LINE_SEARCH_FAILED),
        otherwise=Status.PRECISION_LOSS,
    )
    x = flat.unflatten(lowest.x, local.linear.x)
    return Verdict(status, x, found.calls + survey.calls, jacobians, found.products)


def _inquire(site: Site, random: jax.Array, room: Scalar, wanted: Scalar) -> _Inquiry:
    """Ask the first two questions in turn, until they are answered."""
    local, space, box = site.local, site.problem.space, _flat_box(site)
    no, zero = jnp.bool(False), jnp.int32(0)
    at_bound = (site.x <= box.lower[0]) | (site.x >= box.upper[0])
    is_fixed = box.lower[0] == box.upper[0]
    # A residual that is only the rounding of a far larger signal is as low as any can be.
    is_exact = (site.value <= 2 * site.rounding**2) & (
        site.rounding <= space.eps**0.5 * norm(local.multiply(site.x))
    )

    def ask(state: _Inquiry) -> _Inquiry:
        system = local.system(state.rows, state.held)
        solved = system.solve(jnp.pad(site.residual, (0, len(state.rows))), None)
        promises_fall = jnp.sum(system.multiply(solved.z) ** 2) / 2 > site.noise()

        # Where columns are nearly dependent, the sign of a slope means little until the free
        # unknowns have been solved for. So a bound lets go by the slope that is left then.
        slopes = local.multiply_adjoint(solved.remainder[: len(site.residual)])
        held = state.held & (box.binding((site.x,), (slopes,))[0] | is_fixed)
        released = (held != state.held).any()

        # A faint column may be that of an unknown near zero, or the last trace of a plateau.
        dead = (system.units == 0) & ~state.held
        faint = (space.eps * site.misfit * system.units > site.far_sizes) & ~state.trusts_faint
        tests_faint = ~promises_fall & faint.any()
        # If the model accounts for all of r, a null space has nothing to hide.
        is_spanned = norm(solved.remainder) <= space.eps**0.5 * site.misfit
        is_flat = ~promises_fall & ~tests_faint
        null = null_space.null_direction(site, system, solved.remainder, random, is_flat)
        is_minimum = is_flat & (is_spanned | ~(null.exists | dead.any()))

        z = jnp.where(promises_fall, solved.z, jnp.where(tests_faint, jnp.where(faint, random, 0), null.z))
        direction = jnp.where(is_flat & dead, site.sizes * random, system.units * z)
        walks = ~(released | is_minimum)
        walk = probes.walk(site, direction, is_flat, jnp.where(walks, room - state.calls, 0))

        moves, is_dead = abs(direction) / site.sizes, is_flat & dead.any()
        goes_on = walk.enclosed & (state.count < len(state.rows))
        finding = first_of(
            (released, Finding.UNDECIDED),
            (is_minimum, Finding.MINIMUM),
            (walk.lowest.value < site.value, Finding.LOWER),
            (goes_on, Finding.UNDECIDED),
            (is_flat, Finding.NULL_SPACE),
            (walk.meets_edge, Finding.EDGE),
            otherwise=Finding.OPEN,
        )
        if os.environ.get("DBG"): jax.debug.print("x {} val {} fall {} noise {} rank {} flat {} faint {} dir {} encl {} calls {} finding {} real {}", site.x, site.value, jnp.sum(system.multiply(solved.z) ** 2) / 2, site.noise(), system.rank, is_flat, tests_faint, direction, walk.enclosed, walk.calls, finding, null.is_real) #DBG
        is_next_row = goes_on & (jnp.arange(len(state.rows), dtype=jnp.int32) == state.count)
        return _Inquiry(
            finding=finding,
            held=held,
            rows=jnp.where(is_next_row[:, None], walk.row[None], state.rows),
            count=state.count + goes_on.astype(jnp.int32),
            lowest=walk.lowest,
            suspects=jnp.where(is_dead, dead, moves >= TAKES_PART * moves.max()),
            is_dead=is_dead,
            trusts_faint=state.trusts_faint | (tests_faint & goes_on),
            hides_fall=null.exists & (null.is_real | state.trusts_faint),
            rank=zero if system.rank is None else system.rank,
            calls=state.calls + walk.calls,
            products=state.products + solved.products + null.products,
        )

    first = _Inquiry(
        finding=first_of((is_exact | ~wanted, Finding.MINIMUM), otherwise=Finding.UNDECIDED),
        held=is_fixed | (at_bound & (local.lengths > 0)),
        rows=jnp.zeros_like(site.x, shape=(local.most_rows, len(site.x))),
        count=zero,
        lowest=Lowest(site.x, site.value),
        suspects=jnp.zeros_like(at_bound),
        is_dead=no,
        trusts_faint=no,
        hides_fall=no,
        rank=zero,
        calls=zero,
        products=zero,
    )
    return jax.lax.while_loop(
        lambda state: state.finding == Finding.UNDECIDED.value,
        ask,
        manual_axes.vary(first, space.separate_axes),
    )


def _flat_box(site: Site) -> Box:
    """The bounds of the flat x. Those of imaginary parts, and of a fit that has none, are infinite."""
    problem, like = site.problem, site.local.linear.x

    def side(end: float) -> Vector:
        infinite = flat.unflatten(jnp.full_like(site.x, end), like)
        return (flat.flatten(problem.space, problem.inside(infinite)),)

    return Box(side(-jnp.inf), side(jnp.inf))
