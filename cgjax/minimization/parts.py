"""Assembles the parts that the loop runs, from a problem and an algorithm."""

from typing import NamedTuple

from cgjax.core.problem import ModelWork, Problem
from cgjax.geometry import geometry_of
from cgjax.geometry.protocol import Geometry
from cgjax.minimization.algorithm import Algorithm, InRegion
from cgjax.minimization.continuation import Continuation
from cgjax.minimization.line_stepper import LineStepper
from cgjax.minimization.region_stepper import RegionStepper
from cgjax.minimization.scheduler import Scheduler
from cgjax.minimization.smoothing import Smoothing
from cgjax.minimization.state import LoopState
from cgjax.minimization.stepper import Stepper
from cgjax.termination.success import GradientTolerance, SuccessGate


class Parts(NamedTuple):
    """Everything that a pass of the loop consults, apart from its state."""

    problem: Problem
    algorithm: Algorithm
    geometry: Geometry
    tolerance: GradientTolerance
    stepper: Stepper
    scheduler: Scheduler

    @classmethod
    def of(cls, problem: Problem, algorithm: Algorithm) -> "Parts":
        """The parts that run the algorithm on the problem. They are chosen at trace time."""
        geometry = geometry_of(problem)
        success = SuccessGate.of(problem, geometry)
        scheduler = Scheduler(problem, geometry, success)
        if isinstance(algorithm, InRegion):
            in_region = RegionStepper(problem, geometry, success.tolerance, algorithm.model)
            return cls(problem, algorithm, geometry, success.tolerance, in_region, scheduler)
        along_lines = LineStepper.of(problem, algorithm)
        stepper: Stepper = along_lines
        if problem.l1 is not None and along_lines.search.follows_gate:
            stepper = Continuation(problem, lambda stage: LineStepper.of(stage, algorithm))
        elif Smoothing.suits(along_lines):
            stepper = Smoothing(along_lines)
        return cls(problem, algorithm, geometry, success.tolerance, stepper, scheduler)

    def model_work(self, state: LoopState) -> ModelWork | None:
        """What the models of a trust region have cost, or None for a solve along lines."""
        return state.stepper.work if isinstance(self.algorithm, InRegion) else None
