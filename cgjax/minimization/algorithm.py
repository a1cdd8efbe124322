"""The parts that a method chooses for a problem of a given size."""

import dataclasses

from cgjax.descent.protocol import Descent
from cgjax.linesearch.backtracking import Projection
from cgjax.linesearch.protocol import InitialStep, LineSearch


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """A method of descent with its line search. Unlike a problem, it holds no data.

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
