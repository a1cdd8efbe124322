"""What to evaluate next, and with which status a solve ends."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.iterate import Iterate
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, choose, first_of
from cgjax.geometry.protocol import Geometry
from cgjax.minimization.gate import Move
from cgjax.minimization.recovery import Remedy, Setback, recover
from cgjax.minimization.state import LoopState, Phase
from cgjax.minimization.stepper import Report
from cgjax.termination.failure import is_stuck
from cgjax.termination.protocol import Progress, StoppingCriterion
from cgjax.termination.success import SuccessGate, Verdict

RUNNING = Status.RUNNING.value


class Schedule(NamedTuple):
    """The state of the scheduler.

    Attributes:
        failures: The number of setbacks since the last progress.
        precision: The state of the schedule of probes, or None for a solve with `tol`.
    """

    failures: Scalar
    precision: PyTree


@dataclasses.dataclass(frozen=True)
class Scheduler:
    """Sets the status and the phase after each pass.

    Attributes:
        success: The gate for success, which alone can give `Status.CONVERGED`.
        criteria: The other reasons to stop, in order of precedence.
    """

    problem: Problem
    geometry: Geometry
    success: SuccessGate
    criteria: tuple[StoppingCriterion, ...]

    def init(self) -> Schedule:
        """The state before the first evaluation."""
        return Schedule(jnp.int32(0), self.success.init())

    def update(
        self,
        old: Iterate,
        state: LoopState,
        seen: Iterate,
        move: Move,
        report: Report,
        noise: Scalar,
    ) -> LoopState:
        """The state with the status and the phase that follow from a pass."""
        # A refused trial is the stepper's to deal with. Any other refusal calls for recovery.
        lost = move.refused & ~Phase.SEARCH.of(state)
        no_way_back = Phase.BEST.of(state) | (state.records.best_merit == jnp.inf)
        setback = Setback(report.failed, report.fresh, lost, state.iterate.estimated, no_way_back)
        failures = jnp.where(state.records.progress_at == state.njev, 0, state.schedule.failures)
        remedy = recover(failures, setback)
        failures += ((report.failed | lost) & ~Phase.DONE.of(state)).astype(jnp.int32)

        status = jnp.where(state.status == RUNNING, remedy.status, state.status)
        progress = Progress(
            iterate=state.iterate,
            previous_value=old.value,
            arrived=move.arrived,
            stepped=move.stepped,
            step=report.step,
            noise=noise,
            trial=seen,
            probed=Phase.PROBE.of(state),
            stuck=is_stuck(status),
            x0_max=state.records.x0_max,
            peak_norm=state.records.peak_norm,
            nit=state.nit,
            calls=state.calls,
            passes=state.njev,
            idle=state.njev - state.records.progress_at,
        )
        precision, verdict = self.success.update(state.schedule.precision, progress)
        for criterion in self.criteria:
            status = jnp.where(status == RUNNING, criterion(progress), status)
        # Success overrides any other status, even one from an earlier pass.
        status = first_of((verdict.converged, Status.CONVERGED), otherwise=status)
        state = state._replace(status=status, schedule=Schedule(failures, precision))
        return state._replace(phase=self._phase(state, lost, report, remedy, verdict))

    def point(self, state: LoopState, proposed: Vector) -> Vector:
        """The point to evaluate in the state's phase. `proposed` is the stepper's choice."""
        x = state.iterate.x
        point = choose(Phase.SEARCH.of(state) | Phase.STEP_END.of(state), proposed, x)
        point = choose(Phase.BEST.of(state), state.records.best_x, point)
        if (probe := self.success.probe(state.schedule.precision, state.iterate)) is not None:
            point = choose(Phase.PROBE.of(state), self.geometry.retract(x, probe), point)
        return point

    def _phase(
        self, state: LoopState, lost: Scalar, report: Report, remedy: Remedy, verdict: Verdict
    ) -> Scalar:
        """The next phase.

        No solve ends on an estimate, and one that fails returns to its best point.
        """
        status, records, estimated = state.status, state.records, state.iterate.estimated
        ending = status != RUNNING
        # A call for a test must leave one more for the return to the best point.
        may_call = ~lost & self.problem.limits.has_room_for(state.calls, 2)
        # A solve that is merely cut short returns its last iterate, unless an earlier iterate was
        # better. One that fails also counts rejected trials, and one that the callback stops stays
        # where it is.
        cut_short = (status == Status.MAX_ITERATIONS.value) | (status == Status.SMALL_CHANGE.value)
        record = jnp.where(cut_short, records.best_iterate_merit, records.best_merit)
        not_best = state.iterate.merit(self.problem.has_value) > record
        not_best &= status != Status.STOPPED.value
        may_test = may_call & jnp.logical_not(report.midway & estimated)
        done = verdict.converged | Phase.DONE.of(state) | (ending & Phase.BEST.of(state))
        return first_of(
            (done, Phase.DONE),
            (estimated & may_call & ending, Phase.REFRESH),
            (estimated & may_test & verdict.needs_gradient, Phase.REFRESH),
            (may_test & verdict.needs_probe & (~ending | is_stuck(status)), Phase.PROBE),
            (ending & (estimated | not_best), Phase.BEST),
            (ending, Phase.DONE),
            (remedy.phase != Phase.SEARCH.value, remedy.phase),
            otherwise=report.phase,
        )
