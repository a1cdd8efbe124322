"""The gate for success: the one place where a solve is found to have converged.

It goes by evidence about the iterate alone. The gradient there must be evaluated, not estimated,
and it must meet `tol`. Without `tol`, a probe (an evaluation near x, inside the domain of f) must
show that the gradient is as small as rounding allows. The history of the solve decides only when to
probe, and whether to go on for a while after a probe has been passed.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector
from cgjax.geometry.protocol import Geometry
from cgjax.termination.precision import PrecisionState, ProbeSchedule
from cgjax.termination.probe import Prober
from cgjax.termination.protocol import Progress


@dataclasses.dataclass(frozen=True)
class GradientTolerance:
    """The test ‖g‖ ≤ `tol`. Without `tol`, only g = 0 meets it."""

    problem: Problem
    geometry: Geometry

    def norm(self, x: Vector, g: Vector) -> Scalar:
        """The norm that `tol` bounds."""
        return self.problem.norm(self.geometry.stationarity(x, g))

    def is_met(self, norm: Scalar, value: Scalar) -> Scalar:
        """Whether the norm meets `tol`. `value` is f, which scales a relative tolerance."""
        tol = 0.0 if self.problem.limits.tol is None else self.problem.limits.tol
        return norm <= (tol * jnp.fmax(1, 1 + value) if self.problem.settings.relative else tol)


class Verdict(NamedTuple):
    """Whether the iterate is a solution, or which evaluation is needed to know.

    Attributes:
        converged: Whether the iterate is shown to be a solution.
        needs_gradient: Whether the iterate must be evaluated next, if it is only an estimate.
        needs_probe: Whether a probe should be made once the iterate has a true gradient.
    """

    converged: Scalar
    needs_gradient: Scalar
    needs_probe: Scalar | bool = False


@dataclasses.dataclass(frozen=True)
class SuccessGate:
    """Tests each new iterate against `tol`, and without `tol` also by probes."""

    tolerance: GradientTolerance
    probes: ProbeSchedule | None

    @classmethod
    def of(cls, problem: Problem, geometry: Geometry) -> "SuccessGate":
        """The test of success that the problem's limits call for."""
        probes = ProbeSchedule(problem, Prober(problem, geometry))
        tolerance = GradientTolerance(problem, geometry)
        wanted = problem.limits.tol is None or problem.settings.always_probes
        return cls(tolerance, probes if wanted else None)

    def init(self) -> PrecisionState | None:
        """The state before the first evaluation."""
        return None if self.probes is None else self.probes.init()

    def probe(self, state: PrecisionState, iterate: Iterate) -> Vector | None:
        """The step from x to the next probe, or None for a solve with `tol`, which makes none."""
        return None if self.probes is None else self.probes.prober.step(state.probe, iterate)

    def update(
        self, state: PrecisionState, progress: Progress
    ) -> tuple[PrecisionState | None, Verdict]:
        """The state and the verdict after a pass."""
        iterate = progress.iterate
        met = progress.arrived & self.tolerance.is_met(iterate.norm, iterate.value)
        if self.probes is None:
            return None, Verdict(met & ~iterate.estimated, met)
        finding = self.probes.read(state, progress)
        state, plan = self.probes.update(state, finding, progress)
        converged = (met | (finding.stationary & plan.may_stop)) & ~iterate.estimated
        return state, Verdict(converged, met | plan.due, plan.due | plan.again)
