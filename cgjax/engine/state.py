"""What the loop carries from one evaluation to the next."""

import enum
from typing import NamedTuple

from cgjax.core.result import History
from cgjax.core.vectors import PyTree, Scalar, Vector
from cgjax.engine.confirming import Probation
from cgjax.engine.heading import Heading
from cgjax.engine.records import Records
from cgjax.linesearch.protocol import LastStep, Line


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    SEARCH = 0  # a trial on the line
    START = 1  # the start, or the same point again to retry along steepest descent
    LAND = 2  # where a step ended, if a projection or the caller chose that
    REFRESH = 3  # the true gradient at a point where it was interpolated
    FINAL = 4  # the best point seen, to return it
    CHECK = 5  # a nearby point, to see whether the gradient is at the level of rounding
    DONE = 6

    def of(self, state: "State") -> Scalar:
        """Whether this is the state's phase."""
        return state.phase == self.value


class Search(NamedTuple):
    """How far the search of the line has come."""

    alpha: Scalar
    state: PyTree  # the line search's own
    trials: Scalar


class Position(NamedTuple):
    """The iterate and the line from it: all that changes only when the solver arrives somewhere."""

    x: Vector
    g: Vector
    aux: PyTree
    estimated: Scalar  # whether value and gradient are interpolated; `aux` is stale then
    heading: Heading
    line: Line
    straight: Scalar | None  # the step at which the first bound bends the line


class State(NamedTuple):
    """The whole state of a conjugate gradient solve."""

    trial: Vector  # carried rather than recomputed, so that x is bit for bit a point evaluated
    position: Position
    search: Search
    last: LastStep
    records: Records
    probation: Probation | None
    phase: Scalar
    status: Scalar  # may be set a few evaluations before the phase is DONE
    nit: Scalar
    nfev: Scalar
    njev: Scalar
    history: History | None
