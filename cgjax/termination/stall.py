"""Giving up on a solve that takes steps but gets nowhere."""

import dataclasses

from cgjax.core.status import Status
from cgjax.core.vectors import Scalar
from cgjax.termination.protocol import Progress, status_if

# Without f the only sign of progress is the gradient's norm, which may well rise for long.
PATIENCE, PATIENCE_WITHOUT_VALUE = 300, 4000


@dataclasses.dataclass(frozen=True)
class Stall:
    """No progress for `PATIENCE` passes more than all progress so far has taken."""

    has_value: bool

    def __call__(self, progress: Progress) -> Scalar:
        patience = PATIENCE if self.has_value else PATIENCE_WITHOUT_VALUE
        stalled = progress.idle > patience + progress.passes - progress.idle
        return status_if(stalled, Status.STALLED)
