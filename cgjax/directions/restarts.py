"""Rules for when to drop the old direction and start again along steepest descent."""

import dataclasses

import jax.numpy as jnp

from cgjax.core.checks import check_count, check_range
from cgjax.core.vectors import Scalar
from cgjax.directions.products import InnerProducts


@dataclasses.dataclass(frozen=True)
class PowellRestart:
    """Restart when successive gradients are far from orthogonal: |gᵀg₋| ≥ threshold·‖g‖²."""

    threshold: float = 0.2

    def __post_init__(self) -> None:
        check_range("threshold", self.threshold, 0)

    def __call__(self, p: InnerProducts) -> Scalar:
        return jnp.abs(p.g_gprev) >= self.threshold * p.g_g


@dataclasses.dataclass(frozen=True)
class PeriodicRestart:
    """Restart after `steps` steps or, without it, after `multiple` times the number of unknowns."""

    steps: int | None = None
    multiple: float = 1.0

    def __post_init__(self) -> None:
        if self.steps is not None:
            check_count("steps", self.steps, 1)
        check_range("multiple", self.multiple, 0)

    def __call__(self, p: InnerProducts) -> Scalar:
        period = self.multiple * p.size if self.steps is None else self.steps
        return p.steps.astype(p.alpha.dtype) >= jnp.asarray(period, p.alpha.dtype)


@dataclasses.dataclass(frozen=True)
class QuadraticRestart:
    """Restart once f has been quadratic for `steps` steps in a row, unless a restart came in them.

    CG minimises a quadratic in n steps only if its first step on it is along the gradient.
    """

    steps: int = 6

    def __post_init__(self) -> None:
        check_count("steps", self.steps, 1)

    def __call__(self, p: InnerProducts) -> Scalar:
        return (p.quadratic_steps == self.steps) & (p.steps > p.quadratic_steps)
