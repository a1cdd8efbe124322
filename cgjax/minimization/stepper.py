"""What the loop asks of the part that proposes steps, along lines or within a trust region."""

from typing import Any, NamedTuple, Protocol

from cgjax.core.objective import Iterate
from cgjax.core.vectors import Scalar, Vector
from cgjax.minimization.gate import Move, Proposal
from cgjax.minimization.state import LoopState


class Report(NamedTuple):
    """What a stepper tells the rest of the loop after a pass.

    Attributes:
        phase: The `Phase` of the evaluation that the stepper wants next.
        failed: Whether the stepper can find no step from the iterate.
        fresh: Whether its attempt used no memory of earlier steps, so that a restart would not
            help.
        extra_calls: The number of value-only calls that it made itself in this pass.
        last_alpha: The last step, as a multiple of its direction.
        next_step: The length of the next trial.
        noise: The error of f near the iterate.
        blocked: Whether its steps keep running into the edge of the domain of f.
        midway: Whether it is still working on an intermediate problem, so that its estimates are
            not worth evaluating for the test of success.
        at_saddle: Whether its next trial leads away from a saddle, so that the solve should go on.
        began_steepest: Whether this pass made the first trial of a line of steepest descent.
    """

    phase: Scalar
    failed: Scalar
    fresh: Scalar
    last_alpha: Scalar
    next_step: Scalar
    noise: Scalar
    blocked: Scalar
    extra_calls: Scalar | int = 0
    midway: Scalar | bool = False
    at_saddle: Scalar | bool = False
    began_steepest: Scalar | bool = False


class Stepper(Protocol):
    """Proposes steps, and learns from those that are kept.

    Each pass calls `propose`, `update` and `point`, in that order. `seen` is always the evaluation
    of that pass. The stepper's own state, `own` or `state.stepper`, is any pytree of arrays.
    """

    @property
    def estimates(self) -> bool:
        """Whether it may propose a point that has not been evaluated."""

    @property
    def asks_for_values(self) -> bool:
        """Whether it may ask for `Phase.VALUE`."""

    @property
    def reports_blocks(self) -> bool:
        """Whether its reports may say that it is blocked."""

    def init(self, x: Vector) -> Any:
        """The state before the first evaluation."""

    def noise(self, own: Any) -> Scalar:
        """The error of f near the iterate."""

    def propose(self, state: LoopState, seen: Iterate) -> tuple[Any, Proposal]:
        """The stepper's new state, and its proposal for the gate, given the evaluation `seen`.

        It must offer no step unless the phase is `SEARCH` or `STEP_END`. In the other phases the
        proposal must still hold `seen`, which the loop may offer itself.
        """

    def update(
        self, old: Iterate, state: LoopState, seen: Iterate, move: Move
    ) -> tuple[Any, Report]:
        """Take in the gate's decision, and prepare the next trial from `state.iterate`.

        `old` is the iterate from before that decision.
        """

    def point(self, state: LoopState, seen: Iterate) -> Vector:
        """Where to evaluate next, if the scheduler adopts the phase in the stepper's report."""
