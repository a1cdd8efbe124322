"""The limits on steps and calls."""

import dataclasses

from cgjax.core.problem import Limits
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of
from cgjax.termination.protocol import Progress


@dataclasses.dataclass(frozen=True)
class Budget:
    """`maxiter` and `maxfev`. One call is always held back, to return to the best point."""

    limits: Limits

    def __call__(self, progress: Progress) -> Scalar:
        return first_of(
            (progress.nit >= self.limits.maxiter, Status.MAX_ITERATIONS),
            (self.limits.leaves(progress.calls, 2), Status.RUNNING),
            otherwise=Status.MAX_EVALUATIONS,
        )
