"""The `while_loop` that runs any solver to its end.

It is compiled whole, as one kernel on a CPU if it can be. In a plain call, its trace goes to the
stepped driver instead.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax

from cgjax.core.observers import Bar
from cgjax.core.problem import BaseProblem
from cgjax.core.requests import reported
from cgjax.core.vectors import Scalar
from cgjax.xla import lanes, one_kernel
from cgjax.xla.kernels import with_few_kernels

P = TypeVar("P", bound=BaseProblem)


class Loop(Protocol):
    """A solve as a sequence of passes, each with one evaluation.

    Its state is any pytree. A pass must leave the outcome of a solve that has ended as it is.
    """

    def init(self) -> Any:
        """The state before the first evaluation."""

    def one_pass(self, state: Any) -> Any:
        """The state after the next evaluation."""

    def outcome(self, state: Any) -> Any:
        """The result so far."""

    def sample(self) -> Any:
        """A part of the work with its largest arrays, by which to judge the size of a solve."""


class Progress(NamedTuple):
    """Whether a solve needs another pass, and what a progress bar shows of it."""

    is_going: Scalar
    nit: Scalar
    value: Scalar
    norm: Scalar


class Driver(Generic[P]):
    """Runs the loop that `loop_for` gives for a problem. `progress` reads that loop's state."""

    def __init__(self, loop_for: Callable[[P], Loop], progress: Callable[[Any], Progress]) -> None:
        self._loop_for, self._progress = loop_for, progress

    def solve(self, problem: P, tries_kernel: bool = True) -> Any:
        """The outcome of the loop, which has no derivatives."""
        if problem.settings.stepped:
            return self._run_to_end(problem)
        frozen = jax.lax.stop_gradient(problem)
        kernel = self.as_kernel(frozen) if tries_kernel else None
        return self._run_to_end(frozen) if kernel is None else kernel.call(frozen)

    def as_kernel(self, problem: P) -> one_kernel.Kernel | None:
        """A function from problems like this one to their outcomes, if it can be one CPU kernel."""
        return one_kernel.trace(self._run_to_end, lambda p: self._loop_for(p).sample(), problem)

    def _run_to_end(self, problem: P) -> Any:
        passes = self._loop_for(problem)
        bar = Bar("steps") if problem.settings.progress else None

        def any_going(state: Any) -> Scalar:
            shown = self._progress(state)
            if problem.settings.stepped:
                return reported(*shown)
            return lanes.any_lane(shown.is_going)

        def pass_with_bar(state: Any) -> Any:
            state = passes.one_pass(state)
            if bar is not None:
                shown = self._progress(state)
                bar.show(shown.nit, shown.value, shown.norm)
            return state

        state = lanes.in_every_lane(with_few_kernels(lambda: passes.init()))
        state = jax.lax.while_loop(any_going, pass_with_bar, state)
        outcome = with_few_kernels(lambda state: passes.outcome(state), state)
        if bar is not None:
            bar.close_at(outcome.nit)
        return outcome
