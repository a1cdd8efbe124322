"""The gate for success: the one place where a solve is found to have converged.

It goes by evidence about the iterate alone. The gradient there must be a true one, and either meet
`tol` or, without `tol`, be as small as a probe inside the domain shows that rounding lets it be.
The history of the solve decides only when to look, and whether to go on for a while regardless.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.iterate import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector
from cgjax.geometry.protocol import Geometry
from cgjax.termination.precision import PrecisionState, ProbeSchedule
from cgjax.termination.protocol import Progress


@dataclasses.dataclass(frozen=True)
class GradientTolerance:
    """‖g‖ ≤ `tol`; without `tol`, g = 0."""

    problem: Problem
    geometry: Geometry

    def norm(self, x: Vector, g: Vector) -> Scalar:
        """The norm that `tol` bounds."""
        return self.problem.norm(self.geometry.residual(x, g))

    def is_met(self, norm: Scalar, value: Scalar) -> Scalar:
        """Whether the norm is small enough."""
        tol = 0.0 if self.problem.limits.tol is None else self.problem.limits.tol
        return norm <= (tol * jnp.fmax(1, 1 + value) if self.problem.settings.relative else tol)


class Verdict(NamedTuple):
    """Whether the iterate is a solution, or which evaluation is needed to know."""

    converged: Scalar
    needs_gradient: Scalar  # The true one, where it was estimated.
    needs_probe: Scalar | bool = False


@dataclasses.dataclass(frozen=True)
class SuccessGate:
    """Tests each new iterate against `tol`, and without `tol` also by probes."""

    tolerance: GradientTolerance
    probes: ProbeSchedule | None

    def init(self) -> PrecisionState | None:
        """The state before the first evaluation."""
        return None if self.probes is None else self.probes.init()

    def probe(self, state: PrecisionState, iterate: Iterate) -> Vector | None:
        """The step to the point that `needs_probe` asks for; None if it never does."""
        return None if self.probes is None else self.probes.prober.step(state.probe, iterate)

    def update(
        self, state: PrecisionState, progress: Progress
    ) -> tuple[PrecisionState | None, Verdict]:
        """Judge a pass."""
        iterate = progress.iterate
        met = progress.arrived & self.tolerance.is_met(iterate.norm, iterate.value)
        if self.probes is None:
            return None, Verdict(met & ~iterate.estimated, met)
        finding = self.probes.read(state, progress)
        state, plan = self.probes.update(state, finding, progress)
        converged = (met | (finding.stationary & plan.may_stop)) & ~iterate.estimated
        return state, Verdict(converged, met | plan.due, plan.due | plan.again)
