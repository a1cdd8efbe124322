"""What to do when the stepper finds no step, or the gate refuses what was to be the iterate."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of
from cgjax.minimization.state import LoopState, Phase

MOST_FAILURES = 20


class Setback(NamedTuple):
    """What has gone wrong in a pass, if anything."""

    failed: Scalar  # The stepper can find no step.
    fresh: Scalar  # It used no earlier steps in trying.
    lost: Scalar  # The iterate, or the end of its step, has been evaluated and refused.
    estimated: Scalar  # The gradient at the iterate is an estimate.
    no_way_back: Scalar  # There is no better point to return to.


class Remedy(NamedTuple):
    """The phase to go on with, which is `SEARCH` if all is well, or the status to give up with."""

    phase: Scalar
    status: Scalar


def recover(failures: Scalar, setback: Setback) -> Remedy:
    """Doubt an estimated gradient first, then the earlier steps, and then give up.

    `failures` counts the earlier setbacks since the last progress.
    """
    failed, fresh, lost, estimated, no_way_back = setback
    phase = first_of(
        (lost, Phase.BEST),
        # Steps too short to change x still change an estimated gradient, and a restart ends that.
        (failed & estimated & (failures == 0), Phase.REFRESH),
        (failed, Phase.RESTART),
        otherwise=Phase.SEARCH,
    )
    exhausted = (failed & fresh & ~estimated) | (failures >= MOST_FAILURES)
    status = first_of(
        (lost & no_way_back, Status.NON_FINITE),
        (exhausted, Status.LINE_SEARCH_FAILED),
        otherwise=Status.RUNNING,
    )
    return Remedy(phase, status)


def rescales(state: LoopState) -> Scalar:
    """Whether this restart scales each unknown by its size.

    Restarts alternate between that and plain steepest descent.
    """
    return Phase.RESTART.of(state) & jnp.equal(state.schedule.failures & 1, 1)
