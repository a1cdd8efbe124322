"""When the loop asks the certificate about its iterate. This can delay success but never grant it.

It asks once the method seems to be done, and whenever progress pauses. A solve aims for an accuracy
of one resolution, which is the relative change of x that counts as rounding. Noise in g may put
that out of reach, so each pause makes it settle for less.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.vectors import Scalar
from cgjax.minimization.state import LoopState
from cgjax.minimization.stepper import Report
from cgjax.termination.certificate import Certificate, Inquiry
from cgjax.termination.failure import Progress, is_stuck

# A step of at most this many resolutions of ‖x‖ is tiny.
TINY_STEP = 10.0
# For an x that tends to zero, this fraction of min(‖x0‖∞, 1) is added to ‖x‖.
FLOOR = 1e-4
# A step of more than this fraction of ‖x‖ that leaves f as it was suggests a drift to infinity.
LONG_STEP = 1e-3
# Unknowns that drift slow the convergence of the others, so the solve then settles for this.
DRIFT_ACCURACY = 1e-9
# A pause is this many passes without progress, plus a sixteenth of those before it.
PAUSE = 5
# The accuracy that the solve settles for grows by this factor in each pause.
LOOSENING = 10.0
# After this many pauses in a row, the method has no hope of further progress.
HOPELESS = 8
# Without f, a stuck solve settles for less accuracy only if ‖g‖ has fallen to this fraction.
FALLEN = 1e-3


class Occasion(NamedTuple):
    """Whether to ask about a new iterate, and for which accuracy."""

    is_due: Scalar
    accuracy: Scalar


def occasion(
    certificate: Certificate,
    state: LoopState,
    progress: Progress,
    report: Report,
    last: Inquiry,
) -> Occasion:
    """The occasion after a pass, given the `last` inquiry."""
    assert last.survey is not None
    problem, records, iterate = certificate.problem, state.records, state.iterate
    extent, resolution = certificate.geometry.extent(iterate.x), problem.space.resolution
    size = jnp.sqrt(problem.space.dot(extent, extent)) + FLOOR * jnp.minimum(records.x0_max, 1)
    next_step = report.next_step / size
    is_tiny = next_step <= TINY_STEP * resolution
    is_level = progress.stepped & (progress.previous_value - iterate.value <= report.noise)
    drifts = is_level & (next_step > LONG_STEP)
    seems_done = (is_tiny | drifts) & (iterate.norm <= last.survey.passing_norm)
    # In float32, tiny steps are common beside a valley. Then only a pause shows that there is none.
    seems_done &= certificate.sees_valleys or problem.space.eps < 1e-10
    pause = PAUSE + ((progress.passes - progress.idle) >> 4)
    has_paused = jnp.minimum(progress.idle, progress.passes - state.schedule.asked_at) > pause

    # Without f, a pause means little, as ‖g‖ alone shows progress and may rise for a long time.
    pauses = (progress.idle // (pause + 1)).astype(problem.space.dtype) if problem.has_value else 0
    has_fallen = iterate.norm < FALLEN * records.peak_norm
    gives_up = is_stuck(state.status) & (has_fallen | problem.has_value)
    gives_up |= pauses >= HOPELESS
    accuracy = jnp.where(drifts, max(2 * resolution, DRIFT_ACCURACY), 0)
    accuracy = jnp.where(gives_up, jnp.inf, jnp.maximum(accuracy, resolution * LOOSENING**pauses))
    is_due = (seems_done | has_paused) & (gives_up | ~last.has_deferred)
    return Occasion(is_due | (iterate.norm == 0), problem.space.scalar(accuracy))
