"""What the loop asks of the part that proposes steps.

A line search fits this, and so does a trust region: `propose` compares the trial with its model,
`update` resizes the region and solves for the next step, and `point` is where that step ends.
"""

from typing import Any, NamedTuple, Protocol

from cgjax.core.iterate import Iterate
from cgjax.core.vectors import Scalar, Vector
from cgjax.minimization.gate import Move, Proposal
from cgjax.minimization.state import LoopState
from cgjax.termination.protocol import StepSummary


class Report(NamedTuple):
    """What a stepper tells the rest of the loop after a pass."""

    phase: Scalar  # This is `SEARCH`, or `STEP_END` if the step needs another evaluation to end.
    failed: Scalar  # Whether it can find no step from the iterate.
    fresh: Scalar  # Whether it used no earlier steps in trying, so that a restart would not help.
    extra_calls: Scalar | int  # The calls for the value alone that it has made.
    step: StepSummary
    # Whether its estimates are not yet worth evaluating for the test of success.
    midway: Scalar | bool = False


class Stepper(Protocol):
    """Proposes steps, and learns from those that are kept. Its state is any pytree of arrays."""

    @property
    def estimates(self) -> bool:
        """Whether it may propose a point that has not been evaluated."""

    def init(self, x: Vector) -> Any:
        """The state before the first evaluation."""

    def noise(self, own: Any) -> Scalar:
        """The error of f near the iterate."""

    def propose(self, state: LoopState, seen: Iterate) -> tuple[Any, Proposal]:
        """Judge the evaluation at `state.point`. In another part's phase, propose no step."""

    def update(
        self, old: Iterate, state: LoopState, seen: Iterate, move: Move
    ) -> tuple[Any, Report]:
        """Take in the gate's decision, and prepare the next trial from `state.iterate`."""

    def point(self, state: LoopState, seen: Iterate) -> Vector:
        """Where to evaluate next, if the phase is the one that it reported."""
