"""What to do when a search fails or an iterate proves to lie outside the domain."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of
from cgjax.solver.state import Phase, State

MOST_FAILURES = 20


class Remedy(NamedTuple):
    """The phase to go on with, which is `SEARCH` if all is well, or the status to give up with."""

    phase: Scalar
    status: Scalar


class Recovery:
    """Doubts an interpolated gradient first, then the earlier steps, then gives up.

    Its state is the number of failures since the last progress.
    """

    def init(self) -> Scalar:
        """The state before the first evaluation."""
        return jnp.int32(0)

    def rescales(self, state: State) -> Scalar:
        """Whether the pass is a restart with each unknown at its own scale. Every other is."""
        return Phase.RESTART.of(state) & (state.recovery & 1 == 1)

    def update(self, state: State, outside: Scalar) -> tuple[Scalar, Remedy]:
        """Judge a pass. `outside` says that f is not finite at what was to be the iterate."""
        failed, interpolated = state.search.failed, state.iterate.interpolated
        earlier = jnp.where(state.records.progress_at == state.njev, 0, state.recovery)
        phase = first_of(
            (outside, Phase.BEST),
            # Steps too short to change x still change an interpolated gradient; a restart ends it.
            (failed & interpolated & (earlier == 0), Phase.REFRESH),
            (failed, Phase.RESTART),
            otherwise=Phase.SEARCH,
        )
        nowhere_to_go = Phase.BEST.of(state) | (state.records.best_merit == jnp.inf)
        exhausted = failed & state.search.steepest & ~interpolated
        status = first_of(
            (outside & nowhere_to_go, Status.NON_FINITE),
            (exhausted | (earlier >= MOST_FAILURES), Status.LINE_SEARCH_FAILED),
            otherwise=Status.RUNNING,
        )
        counts = (failed | outside) & ~Phase.DONE.of(state)
        return earlier + counts.astype(jnp.int32), Remedy(phase, status)
