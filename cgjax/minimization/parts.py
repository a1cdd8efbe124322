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
from cgjax.minimization.state import LoopState
from cgjax.minimization.stepper import Stepper
from cgjax.termination.certificate import Certificate
from cgjax.termination.tolerance import GradientTolerance

# With `tol`, a larger solve is not helped away from the edge of the domain, to save two vectors.
UNBLOCKED_UP_TO = 10_000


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
        tolerance = GradientTolerance(problem, geometry)
        stepper: Stepper
        if isinstance(algorithm, InRegion):
            stepper = RegionStepper(problem, geometry, tolerance, algorithm.model)
        else:
            stepper = along_lines = LineStepper.of(problem, algorithm)
            if problem.l1 is not None and along_lines.search.follows_gate:
                stepper = Continuation(problem, lambda stage: LineStepper.of(stage, algorithm))
        judges = problem.limits.tol is None or problem.settings.always_probes
        unblocks = stepper.reports_blocks and problem.space.size <= UNBLOCKED_UP_TO
        certificate = Certificate(problem, geometry, judges) if judges or unblocks else None
        return cls(
            problem=problem,
            algorithm=algorithm,
            geometry=geometry,
            tolerance=tolerance,
            stepper=stepper,
            scheduler=Scheduler(problem, tolerance, certificate),
        )

    def model_work(self, state: LoopState) -> ModelWork | None:
        """What the models of a trust region have cost, or None for a solve along lines."""
        return state.stepper.work if isinstance(self.algorithm, InRegion) else None
