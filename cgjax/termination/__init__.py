"""When a solve ends. `success.py` alone can find that it has converged; start reading there."""

from cgjax.core.problem import Problem
from cgjax.geometry.protocol import Geometry
from cgjax.termination.failure import Budget, SmallChange, Stall
from cgjax.termination.precision import ProbeSchedule
from cgjax.termination.probe import Prober
from cgjax.termination.protocol import StoppingCriterion
from cgjax.termination.success import GradientTolerance, SuccessGate


def success_gate_of(problem: Problem, geometry: Geometry) -> SuccessGate:
    """The test of success that the problem's limits call for."""
    probes = ProbeSchedule(problem, Prober(problem, geometry))
    tolerance = GradientTolerance(problem, geometry)
    return SuccessGate(tolerance, probes if problem.limits.tol is None else None)


def criteria_of(problem: Problem) -> tuple[StoppingCriterion, ...]:
    """The other reasons to stop, in order of precedence."""
    limits = problem.limits
    small_change = () if limits.ftol is None else (SmallChange(limits.ftol),)
    return (*small_change, Budget(limits), Stall(problem.has_value))
