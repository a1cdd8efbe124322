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
    """What the next evaluation is for.

    The stepper chooses the point in `SEARCH` and `STEP_END`, and the scheduler in the others.
    """

    # The stepper tries a step.
    SEARCH = 0
    # The start or the iterate is evaluated, and the method goes on with no memory of earlier steps.
    RESTART = 1
    # The end of the step is evaluated, where a projection or an optax loop has chosen it.
    STEP_END = 2
    # An iterate whose value and gradient were estimated is evaluated.
    REFRESH = 3
    # The best point seen is evaluated again, to return it or to restart from it.
    BEST = 4
    # A point near the iterate is evaluated for the test of success.
    PROBE = 5
    # The solve has ended, and any further evaluation is ignored.
    DONE = 6

    def of(self, state: "LoopState") -> Scalar:
        """Whether this is the state's phase."""
        return state.phase == self.value


class LoopState(NamedTuple):
    """The whole state of a minimisation.

    The names of these fields, and of the fields within them, are the format of checkpoints.

    Attributes:
        point: The point to evaluate next. It is stored rather than computed again, so that an
            iterate is bit for bit the point that was evaluated.
        phase: The `Phase` of that evaluation.
        iterate: The present iterate.
        gate: The value that the next iterate is compared with.
        stepper: The stepper's own state.
        schedule: The scheduler's own state.
        records: The best point seen, and when the solve last made progress.
        status: The `Status`. It can be set a few passes before the phase is `DONE`, as the solve
            may still have to evaluate an estimate, probe, or return to the best point.
        nit: The number of steps taken.
        nfev: The number of evaluations of f.
        njev: The number of evaluations of the gradient, which also serves as the count of passes.
        history: The history of the iterates, if the user asked for one.
    """

    point: Vector
    phase: Scalar
    iterate: Iterate
    gate: Gate
    stepper: PyTree
    schedule: PyTree
    records: Records
    status: Scalar
    nit: Scalar
    nfev: Scalar
    njev: Scalar
    history: History | None

    @property
    def calls(self) -> Scalar:
        """The calls of any kind, as `maxfev` counts them."""
        return jnp.maximum(self.nfev, self.njev)
