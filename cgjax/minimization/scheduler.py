"""What to evaluate next, how to recover from a setback, and with which status a solve ends."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, choose, first_of
from cgjax.geometry.protocol import Geometry
from cgjax.minimization.gate import Move
from cgjax.minimization.state import LoopState, Phase
from cgjax.minimization.stepper import Report
from cgjax.termination.failure import is_stuck, reason_to_stop
from cgjax.termination.protocol import Progress
from cgjax.termination.success import SuccessGate, Verdict

RUNNING = Status.RUNNING.value
# A solve gives up after this many setbacks without progress between them.
MOST_FAILURES = 20


class Setback(NamedTuple):
    """What has gone wrong in a pass, if anything.

    Attributes:
        failed: Whether the stepper can find no step.
        fresh: Whether its attempt used no memory of earlier steps.
        lost: Whether the gate refused a point other than a trial: the start, the iterate, the best
            point or the end of a step.
        estimated: Whether the gradient at the iterate is an estimate.
        no_way_back: Whether there is no finite point to return to, or the best point was the one
            just evaluated.
    """

    failed: Scalar
    fresh: Scalar
    lost: Scalar
    estimated: Scalar
    no_way_back: Scalar


class Remedy(NamedTuple):
    """The phase to go on with, which is `SEARCH` if all is well, or the status to give up with."""

    phase: Scalar
    status: Scalar


def recover(failures: Scalar, setback: Setback) -> Remedy:
    """The remedy for a setback. `failures` counts the earlier setbacks since the last progress.

    A refused point is left for the best one seen. When no step is found, the remedies are, in turn,
    to evaluate an estimated gradient, to restart without the earlier steps, and to give up.
    """
    failed, fresh, lost, estimated, no_way_back = setback
    phase = first_of(
        (lost, Phase.BEST),
        # This is tried only once. Steps too short to change x still change an estimated gradient,
        # and only a restart ends that cycle.
        (failed & estimated & (failures == 0), Phase.REFRESH),
        (failed, Phase.RESTART),
        otherwise=Phase.SEARCH,
    )
    exhausted = (failed & fresh & ~estimated) | (failures >= MOST_FAILURES)
    status = first_of(
        (lost & no_way_back, Status.NON_FINITE),
        (exhausted, Status.LINE_SEARCH_FAILED),
        otherwise=Status.RUNNING,
    )
    return Remedy(phase, status)


def restart_is_scaled(state: LoopState) -> Scalar:
    """Whether this restart scales each unknown by its size.

    Restarts alternate between that and plain steepest descent.
    """
    return Phase.RESTART.of(state) & jnp.equal(state.schedule.failures & 1, 1)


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
    """

    problem: Problem
    geometry: Geometry
    success: SuccessGate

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
        status = jnp.where(status == RUNNING, reason_to_stop(self.problem, progress), status)
        if report.at_saddle is not False:
            leaving = report.at_saddle & (status == RUNNING)
            verdict = verdict._replace(converged=verdict.converged & ~leaving)
        # Success overrides any other status, even one from an earlier pass.
        succeeded = verdict.converged
        if self.problem.settings.intermediate:
            succeeded &= status != Status.STOPPED.value
        status = first_of((succeeded, Status.CONVERGED), otherwise=status)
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
