"""The parts that the loop runs, as a method names them and as a problem completes them."""

import dataclasses
from typing import NamedTuple

from cgjax.core.problem import Problem
from cgjax.descent.protocol import Descent
from cgjax.geometry import geometry_of
from cgjax.geometry.protocol import Geometry
from cgjax.linesearch.adaptive import AdaptiveWolfe
from cgjax.linesearch.backtracking import Projection
from cgjax.linesearch.protocol import InitialStep, LineSearch
from cgjax.solver.continuation import Continuation
from cgjax.solver.line_stepper import LineStepper
from cgjax.solver.scheduler import Scheduler
from cgjax.solver.smoothing import Smoothing
from cgjax.solver.stepper import Stepper
from cgjax.termination import criteria_of, success_gate_of
from cgjax.termination.tolerance import GradientTolerance


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """The parts that a method chooses. They hold no arrays."""

    name: str
    descent: Descent
    search: LineSearch
    initial_step: InitialStep
    interpolate: bool

    @property
    def projects(self) -> bool:
        """Whether an accepted trial is followed by a projection."""
        return isinstance(self.search, Projection)


class Parts(NamedTuple):
    """All that a pass consults."""

    problem: Problem
    geometry: Geometry
    tolerance: GradientTolerance
    stepper: Stepper
    scheduler: Scheduler

    @classmethod
    def of(cls, problem: Problem) -> "Parts":
        """The parts for a problem."""
        geometry = geometry_of(problem)
        success = success_gate_of(problem, geometry)
        scheduler = Scheduler(problem, geometry, success, criteria_of(problem))
        stepper: Stepper = LineStepper.of(problem)
        if problem.l1 is not None and isinstance(problem.method.search, AdaptiveWolfe):
            stepper = Continuation(problem, LineStepper.of)
        elif geometry.is_linear and Smoothing.suits(problem):
            stepper = Smoothing(LineStepper.of(problem))
        return cls(problem, geometry, success.tolerance, stepper, scheduler)
