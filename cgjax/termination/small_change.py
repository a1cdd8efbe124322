"""The test on the change in f."""

import dataclasses

import jax.numpy as jnp

from cgjax.core.status import Status
from cgjax.core.vectors import Scalar
from cgjax.termination.protocol import Progress, status_if


@dataclasses.dataclass(frozen=True)
class SmallChange:
    """A step changed f by less than `ftol`: relatively, unless |f| is smaller (Yuan and Hu)."""

    ftol: Scalar

    def __call__(self, progress: Progress) -> Scalar:
        size = jnp.abs(progress.previous_value)
        change = jnp.abs(progress.previous_value - progress.iterate.value)
        small = change < self.ftol * jnp.where(size > self.ftol, size, 1)
        return status_if(progress.stepped & small, Status.SMALL_CHANGE)
