"""What the loop carries from one evaluation to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.iterate import Iterate
from cgjax.core.result import History
from cgjax.core.vectors import PyTree, Scalar, Vector
from cgjax.minimization.gate import Gate
from cgjax.minimization.records import Records


class Phase(enum.IntEnum):
    """What the next evaluation is for. The first and the third belong to the stepper."""

    SEARCH = 0  # a trial step
    RESTART = 1  # the start, or the iterate again, to go on along steepest descent
    STEP_END = 2  # the end of a step, where that is not the trial that was accepted
    REFRESH = 3  # the true value and gradient at an iterate where they were estimated
    BEST = 4  # the best point seen, to return it or to restart from it
    PROBE = 5  # a point near the iterate, for the test of success
    DONE = 6

    def of(self, state: "LoopState") -> Scalar:
        """Whether this is the state's phase."""
        return state.phase == self.value


class LoopState(NamedTuple):
    """The whole state of a minimisation."""

    point: Vector  # to evaluate next; carried, so that x is bit for bit a point evaluated
    phase: Scalar
    iterate: Iterate
    gate: Gate
    stepper: PyTree
    schedule: PyTree
    records: Records
    status: Scalar  # may be set a few evaluations before the phase is DONE
    nit: Scalar
    nfev: Scalar
    njev: Scalar
    history: History | None

    @property
    def calls(self) -> Scalar:
        """The calls of any kind, as `maxfev` counts them."""
        return jnp.maximum(self.nfev, self.njev)
