"""The tests that end a minimisation, and the status that it ends with.

Start reading at `success.py`, the only module that can find a solve to have converged. Without
`tol` it relies on probes, which are evaluations near x: `probe.py` makes and judges one, and
`precision.py` decides when. `failure.py` holds the other reasons to stop. `protocol.py` defines
what all these tests are told after each pass, that is, each turn of the solver's loop.
"""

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
    """The reasons to stop without success, in order of precedence."""
    limits = problem.limits
    small_change = () if limits.ftol is None else (SmallChange(limits.ftol),)
    return (*small_change, Budget(limits), Stall(problem.has_value))
