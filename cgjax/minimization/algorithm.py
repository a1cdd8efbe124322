"""The parts that a method chooses for a problem of a given size. They hold no data."""

import dataclasses
from typing import Any, TypeAlias

from cgjax.core.problem import Problem
from cgjax.descent.bfgs import BFGS
from cgjax.descent.lbfgs import LBFGS
from cgjax.descent.protocol import Descent
from cgjax.linesearch.backtracking import Projection
from cgjax.linesearch.protocol import InitialStep, LineSearch
from cgjax.trust_region.protocol import Model


@dataclasses.dataclass(frozen=True)
class AlongLines:
    """A method of descent with its line search.

    Attributes:
        name: The name that `Result.method` reports.
        descent: The rule that gives directions.
        search: The line search along them.
        initial_step: The rule that gives the first trial of each line.
        interpolate: Whether a step on a quadratic line may go to the parabola's minimiser without
            evaluating f there.
    """

    name: str
    descent: Descent
    search: LineSearch
    initial_step: InitialStep
    interpolate: bool

    @property
    def projects(self) -> bool:
        """Whether each step ends by projecting x onto a hyperplane through the accepted trial."""
        return isinstance(self.search, Projection)

    @property
    def learns_curvature(self) -> bool:
        """Whether the method builds up a model of the Hessian, which suits a similar f too."""
        return isinstance(self.descent, (LBFGS, BFGS))

    def stored_vectors(self, size: int) -> int:
        """About how many vectors a solve keeps beyond the loop's own, for `size` unknowns."""
        return self.descent.stored_vectors(size)

    def sample(self, problem: Problem) -> Any:
        """A part of the work with its largest arrays, by which to judge the size of a solve."""
        return self.descent.init(problem.space, problem.x0, False)


@dataclasses.dataclass(frozen=True)
class InRegion:
    """A quadratic model in a trust region. It has the methods of `AlongLines`."""

    name: str
    model: Model
    projects = learns_curvature = False

    def stored_vectors(self, size: int) -> int:
        return 4

    def sample(self, problem: Problem) -> Any:
        return self.model.sample(problem, problem.x0)


Algorithm: TypeAlias = AlongLines | InRegion
