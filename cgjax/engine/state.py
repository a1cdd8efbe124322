"""What the loop carries from one evaluation to the next."""

import enum
from typing import NamedTuple

from cgjax.core.result import History
from cgjax.core.vectors import PyTree, Scalar, Vector
from cgjax.engine.turning import Heading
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


class Search(NamedTuple):
    """The line being searched."""

    line: Line
    alpha: Scalar
    state: PyTree  # the line search's own
    trials: Scalar
    straight: Scalar | None  # the step at which the first bound bends the line


class Watch(NamedTuple):
    """Records of the solve so far."""

    best_x: Vector
    best_merit: Scalar  # f there or, without f, the norm of the gradient
    best_iterate_merit: Scalar  # the same, leaving out rejected trials
    least_norm: Scalar
    peak_norm: Scalar
    progress_at: Scalar  # the evaluation that last set a record
    checks: Scalar  # of working precision, so far
    next_check: Scalar  # the earliest iteration for another


class State(NamedTuple):
    """The point reached is `x`, with gradient `g` and value `search.line.value`."""

    x: Vector
    g: Vector
    aux: PyTree
    estimated: Scalar  # whether value and gradient are interpolated; `aux` is stale then
    trial: Vector  # carried rather than recomputed, so that x is bit for bit a point evaluated
    heading: Heading
    search: Search
    last: LastStep
    watch: Watch
    phase: Scalar
    status: Scalar  # may be set a few evaluations before the phase is DONE
    nit: Scalar
    nfev: Scalar
    njev: Scalar
    history: History | None
