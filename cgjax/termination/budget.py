"""The limits on steps and calls."""

import dataclasses

from cgjax.core.problem import Limits
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of
from cgjax.termination.protocol import Progress


@dataclasses.dataclass(frozen=True)
class Budget:
    """`maxiter` and `maxfev`.

    One call is held back to return to the best point, and one more to evaluate an estimate.
    """

    limits: Limits

    def __call__(self, progress: Progress) -> Scalar:
        spoken_for = progress.calls + progress.iterate.estimated.astype(progress.calls.dtype)
        return first_of(
            (progress.nit >= self.limits.maxiter, Status.MAX_ITERATIONS),
            (self.limits.leaves(spoken_for, 2), Status.RUNNING),
            otherwise=Status.MAX_EVALUATIONS,
        )
