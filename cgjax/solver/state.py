"""What the loop carries from one evaluation to the next."""

import enum
from typing import NamedTuple

from cgjax.core.iterate import Iterate
from cgjax.core.result import History
from cgjax.core.vectors import PyTree, Scalar, Vector
from cgjax.solver.records import Records
from cgjax.solver.search import Search


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    SEARCH = 0  # a trial on the line
    RESTART = 1  # the start, or the iterate again, to go on along steepest descent
    LAND = 2  # where a step ended, if a projection or the caller chose that
    REFRESH = 3  # the true gradient at an iterate where it was interpolated
    BEST = 4  # the best point seen, to return it or to restart from it
    PROBE = 5  # a point that a stopping criterion has asked for
    DONE = 6

    def of(self, state: "State") -> Scalar:
        """Whether this is the state's phase."""
        return state.phase == self.value


class State(NamedTuple):
    """The whole state of a minimisation."""

    point: Vector  # to evaluate next; carried, so that x is bit for bit a point evaluated
    phase: Scalar
    iterate: Iterate
    search: Search
    descent: PyTree
    recovery: PyTree
    termination: PyTree
    records: Records
    status: Scalar  # may be set a few evaluations before the phase is DONE
    nit: Scalar
    nfev: Scalar
    njev: Scalar
    history: History | None
