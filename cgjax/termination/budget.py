"""The limits on steps and calls."""

import dataclasses

from cgjax.core.problem import Limits
from cgjax.core.status import Status
from cgjax.core.vectors import first_of
from cgjax.termination.protocol import Progress, StoppingCriterion, Verdict


@dataclasses.dataclass(frozen=True)
class Budget(StoppingCriterion):
    """`maxiter` and `maxfev`. One call is always held back, to return to the best point."""

    limits: Limits

    def update(self, state: None, progress: Progress) -> tuple[None, Verdict]:
        status = first_of(
            (progress.nit >= self.limits.maxiter, Status.MAX_ITERATIONS),
            (self.limits.leaves(progress.calls, 2), Status.RUNNING),
            otherwise=Status.MAX_EVALUATIONS,
        )
        return None, Verdict(status)
