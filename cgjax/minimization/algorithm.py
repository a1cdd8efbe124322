"""The parts that a method chooses for a problem of a given size."""

import dataclasses

from cgjax.descent.protocol import Descent
from cgjax.linesearch.backtracking import Projection
from cgjax.linesearch.protocol import InitialStep, LineSearch


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """A method of descent with its line search. Unlike a problem, it holds no data."""

    name: str
    descent: Descent
    search: LineSearch
    initial_step: InitialStep
    interpolate: bool

    @property
    def projects(self) -> bool:
        """Whether an accepted trial is followed by a projection."""
        return isinstance(self.search, Projection)
