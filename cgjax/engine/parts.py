"""The rules of a method."""

import dataclasses

from cgjax.directions.products import DirectionRule, RestartRule
from cgjax.linesearch.backtracking import Projection
from cgjax.linesearch.protocol import InitialStep, LineSearch


@dataclasses.dataclass(frozen=True)
class Parts:
    """The rules of a method. With `memory`, curvature pairs replace `direction` and `restarts`."""

    direction: DirectionRule
    search: LineSearch
    initial_step: InitialStep
    restarts: tuple[RestartRule, ...]
    interpolate: bool
    memory: int

    @property
    def projects(self) -> bool:
        """Whether an accepted trial is followed by a projection."""
        return isinstance(self.search, Projection)
