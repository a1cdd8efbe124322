"""The test on the change in f."""

import dataclasses

import jax.numpy as jnp

from cgjax.core.status import Status
from cgjax.core.vectors import Scalar
from cgjax.termination.protocol import Progress, StoppingCriterion, Verdict, status_if


@dataclasses.dataclass(frozen=True)
class SmallChange(StoppingCriterion):
    """A step changed f by less than `ftol`: relatively, unless |f| is smaller (Yuan and Hu)."""

    ftol: Scalar

    def update(self, state: None, progress: Progress) -> tuple[None, Verdict]:
        size = jnp.abs(progress.previous_value)
        change = jnp.abs(progress.previous_value - progress.iterate.value)
        small = change < self.ftol * jnp.where(size > self.ftol, size, 1)
        return None, Verdict(status_if(progress.stepped & small, Status.SMALL_CHANGE))
