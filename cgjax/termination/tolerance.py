"""Success once the gradient's norm is within `tol`."""

import dataclasses

import jax.numpy as jnp

from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, magnitudes
from cgjax.geometry.protocol import Geometry
from cgjax.termination.protocol import Progress, StoppingCriterion, Verdict, status_if


@dataclasses.dataclass(frozen=True)
class GradientTolerance(StoppingCriterion):
    """‖g‖ ≤ `tol` by a true evaluation; without `tol`, g = 0."""

    problem: Problem
    geometry: Geometry

    def measure(self, x: Vector, g: Vector, *sums: Vector) -> list[Scalar]:
        """The norm and, from the same sweep, the totals of some other vectors."""
        space, residual = self.problem.space, self.geometry.residual(x, g)
        if self.problem.settings.two_norm:
            return [space.length(residual), *(space.reduce(sums) if sums else ())]
        *totals, norm = space.reduce(sums, [magnitudes(residual)])
        return [norm, *totals]

    def is_met(self, norm: Scalar, value: Scalar) -> Scalar:
        """Whether the norm is small enough."""
        tol = 0.0 if self.problem.limits.tol is None else self.problem.limits.tol
        return norm <= (tol * jnp.fmax(1, 1 + value) if self.problem.settings.relative else tol)

    def update(self, state: None, progress: Progress) -> tuple[None, Verdict]:
        iterate = progress.iterate
        met = progress.arrived & self.is_met(iterate.norm, iterate.value)
        return None, Verdict(status_if(met & ~iterate.interpolated, Status.CONVERGED), met)
