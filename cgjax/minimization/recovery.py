"""What to do when the stepper finds no step, or the gate refuses what was to be the iterate."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of
from cgjax.minimization.state import LoopState, Phase

# A solve gives up after this many setbacks without progress between them.
MOST_FAILURES = 20


class Setback(NamedTuple):
    """What has gone wrong in a pass, if anything.

    Attributes:
        failed: Whether the stepper can find no step.
        fresh: Whether its attempt used no memory of earlier steps.
        lost: Whether the gate refused a point other than a trial: the start, the iterate, the best
            point or the end of a step.
        estimated: Whether the gradient at the iterate is an estimate.
        no_way_back: Whether there is no finite point to return to, or the best point was the one
            just evaluated.
    """

    failed: Scalar
    fresh: Scalar
    lost: Scalar
    estimated: Scalar
    no_way_back: Scalar


class Remedy(NamedTuple):
    """The phase to go on with, which is `SEARCH` if all is well, or the status to give up with."""

    phase: Scalar
    status: Scalar


def recover(failures: Scalar, setback: Setback) -> Remedy:
    """The remedy for a setback. `failures` counts the earlier setbacks since the last progress.

    A refused point is left for the best one seen. When no step is found, the remedies are, in turn,
    to evaluate an estimated gradient, to restart without the earlier steps, and to give up.
    """
    failed, fresh, lost, estimated, no_way_back = setback
    phase = first_of(
        (lost, Phase.BEST),
        # This is tried only once. Steps too short to change x still change an estimated gradient,
        # and only a restart ends that cycle.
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


def restart_is_scaled(state: LoopState) -> Scalar:
    """Whether this restart scales each unknown by its size.

    Restarts alternate between that and plain steepest descent.
    """
    return Phase.RESTART.of(state) & jnp.equal(state.schedule.failures & 1, 1)
