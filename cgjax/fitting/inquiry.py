"""Whether the model of a fit, corrected by what walks show, has its minimum at a point.

While the Gauss–Newton model promises a fall, the inquiry walks along its step. If the cost rises on
both sides, the curvature found there joins J as a further row, and the model is minimised again.
At a kink, the next step thus runs along the kink. Columns that are too faint to trust, directions
in which the cost curves far less than the model, and those in which the model is flat, get a walk
in the same way.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy.linalg import norm

from cgjax.core import manual_axes
from cgjax.core.box import Box
from cgjax.core.vectors import Scalar, first_of
from cgjax.fitting import curvature, null_space, probes
from cgjax.fitting.site import Lowest, Site

# A promised fall is not pursued if it is within this multiple of the noise from rounding x, and
# below this share of the cost. In a curved valley no straight walk could find it.
NEAR_NOISE, NEGLIGIBLE = 16.0, 1e-4
# An unknown takes part in a direction if its relative move is at least this share of the greatest.
TAKES_PART = 0.01


class Finding(enum.IntEnum):
    """What an inquiry has found."""

    UNDECIDED = 0
    # The corrected model has its minimum at the site.
    MINIMUM = 1
    # So it has, apart from directions in which it is flat.
    NULL_SPACE = 2
    # The cost neither falls nor rises as the model says that it should.
    OPEN = 3
    # The model promises a fall beyond the edge of the domain.
    EDGE = 4
    # A probe is clearly lower.
    LOWER = 5

    def of(self, inquiry: "Inquiry") -> Scalar:
        """Whether this is the inquiry's finding."""
        return inquiry.finding == self.value


class Inquiry(NamedTuple):
    """What one walk hands to the next, and the last to the certificate.

    Attributes:
        held: Marks the unknowns that bounds hold.
        rows: The further rows of J, of which the first `row_count` are in use.
        step: The model's step if it promises a large share of the cost, and otherwise zeros.
        suspects: Marks the unknowns that take part in the last direction.
        is_dead: Whether those have columns of zeros.
        trusts_faint: Whether a walk has shown that the faint columns are right.
        trusts_curvature: Whether a walk along weak curvature has found nothing lower.
        hides_fall: Whether columns are dependent only by rounding.
        rank: The rank of J with the further rows, if J is a matrix.
        weakest: `System.weakest` without those rows.
    """

    finding: Scalar
    held: jax.Array
    rows: jax.Array
    row_count: Scalar
    step: jax.Array
    lowest: Lowest
    suspects: jax.Array
    is_dead: Scalar
    trusts_faint: Scalar
    trusts_curvature: Scalar
    hides_fall: Scalar
    rank: Scalar
    weakest: Scalar
    calls: Scalar
    products: Scalar


def inquire(site: Site, room: Scalar, wanted: Scalar) -> Inquiry:
    """Walk until there is a finding, with at most `room` calls. Unless `wanted`, it makes none."""
    local, space = site.local, site.problem.space
    lower, upper = (site.inside(jnp.full_like(site.x, end))[1] for end in (-jnp.inf, jnp.inf))
    at_bound, no, zero = (site.x <= lower) | (site.x >= upper), jnp.bool(False), jnp.int32(0)
    # A residual that is only the rounding of a far larger signal is as low as any can be.
    has_signal = site.rounding <= space.eps**0.5 * norm(local.multiply(site.x))
    is_exact = has_signal & (site.value <= 2 * site.rounding**2)
    first = Inquiry(
        finding=first_of((is_exact | ~wanted, Finding.MINIMUM), otherwise=Finding.UNDECIDED),
        held=(lower == upper) | (at_bound & (local.lengths > 0)),
        rows=jnp.zeros_like(site.x, shape=(local.most_rows, len(site.x))),
        row_count=zero,
        step=jnp.zeros_like(site.x),
        lowest=Lowest(site.x, site.value),
        suspects=jnp.zeros_like(at_bound),
        is_dead=no,
        trusts_faint=no,
        trusts_curvature=no,
        hides_fall=no,
        rank=zero,
        weakest=space.scalar(1),
        calls=zero,
        products=zero,
    )
    box = None if site.problem.box is None else Box((lower,), (upper,))
    return jax.lax.while_loop(
        lambda state: Finding.UNDECIDED.of(state),
        lambda state: _ask(site, box, room, state),
        manual_axes.vary(first, space.separate_axes),
    )


def _ask(site: Site, box: Box | None, room: Scalar, state: Inquiry) -> Inquiry:
    """Minimise the model, and walk along the direction that is most in doubt."""
    noise = site.noise()
    system = site.local.system(state.rows, state.held)
    solved = system.solve(jnp.pad(site.residual, (0, len(state.rows))), None)
    fall = jnp.sum(system.multiply(solved.z) ** 2) / 2
    near_noise = noise + NEAR_NOISE * site.rounding_noise
    promises_fall = ~(fall <= jnp.clip(NEGLIGIBLE * site.value, noise, near_noise))

    held = state.held if box is None else _still_held(site, box, state.held, solved.remainder)
    has_released = (held != state.held).any()

    # A faint column may be that of an unknown near zero, or the last trace of a plateau.
    faint = (jnp.sqrt(noise) * system.units > site.far_sizes) & ~state.trusts_faint
    # The row from such a walk could make dependent columns seem independent, so those come first.
    tests_faint = ~(promises_fall | system.is_singular) & faint.any()
    is_level = ~(promises_fall | tests_faint | has_released)
    room -= state.calls
    weak = curvature.examine(site, system, room, is_level & ~state.trusts_curvature)
    tests_null = is_level & ~weak.is_doubtful
    null = null_space.null_direction(site, system, solved.remainder, tests_null)
    dead = (system.units == 0) & ~state.held
    # If the model accounts for all of r, a null space has nothing to hide.
    is_spanned = norm(solved.remainder) <= site.problem.space.eps**0.5 * site.misfit
    is_minimum = tests_null & (is_spanned | ~(null.exists | dead.any()))

    z = jnp.where(weak.is_doubtful, weak.z, jnp.where(tests_faint & faint, site.random, null.z))
    direction = system.units * jnp.where(promises_fall, solved.z, z)
    direction = jnp.where(tests_null & dead, site.sizes * site.random, direction)
    walk_room = jnp.where(has_released | is_minimum, 0, room - weak.calls)
    walk = probes.walk(site, direction, tests_null, walk_room)
    calls = weak.calls + walk.calls

    adds_row = walk.enclosed & ~weak.is_doubtful & (state.row_count < len(state.rows))
    # The cost need not rise firmly along weak curvature, as it does not at the minimum of 1 + x⁴.
    clears_curvature = weak.is_doubtful & (calls < room)
    finding = first_of(
        (has_released, Finding.UNDECIDED),
        (is_minimum, Finding.MINIMUM),
        (walk.lowest.value < site.value, Finding.LOWER),
        (adds_row | clears_curvature, Finding.UNDECIDED),
        (tests_null, Finding.NULL_SPACE),
        (walk.meets_edge & promises_fall, Finding.EDGE),
        otherwise=Finding.OPEN,
    )
    is_new_row = adds_row & (jnp.arange(len(state.rows), dtype=jnp.int32) == state.row_count)
    moves, is_dead = abs(direction) / site.sizes, tests_null & dead.any()
    return Inquiry(
        finding=finding,
        held=held,
        rows=jnp.where(is_new_row[:, None], walk.row[None], state.rows),
        row_count=state.row_count + adds_row.astype(jnp.int32),
        step=jnp.where(fall > site.clear_share * site.value, system.units * solved.z, 0),
        lowest=walk.lowest,
        suspects=jnp.where(is_dead, dead, (moves >= TAKES_PART * moves.max()) | faint & tests_null),
        is_dead=is_dead,
        trusts_faint=state.trusts_faint | (tests_faint & adds_row),
        trusts_curvature=state.trusts_curvature | clears_curvature,
        hides_fall=null.exists & (null.is_real | state.trusts_faint | faint.any()),
        rank=state.rank if system.rank is None else system.rank,
        weakest=jnp.minimum(state.weakest, system.weakest),
        calls=state.calls + calls,
        products=state.products + solved.products + null.products,
    )


def _still_held(site: Site, box: Box, held: jax.Array, remainder: jax.Array) -> jax.Array:
    """Which of the `held` unknowns stay so, once the free ones have left this remainder of r.

    Where columns are nearly dependent, the sign of a slope means little until the free unknowns
    have been solved for. So a bound holds only if the slope that is left then presses against it.
    Without a slope it lets go, as the cost may curve downwards.
    """
    slopes = site.local.multiply_adjoint(remainder[: len(site.residual)])
    has_slope = abs(slopes) > site.problem.space.eps * site.local.lengths * site.misfit
    is_pressed = has_slope & box.binding((site.x,), (slopes,))[0]
    return held & (is_pressed | (box.lower[0] == box.upper[0]))
