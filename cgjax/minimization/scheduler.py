"""What to evaluate next, how to recover from a setback, and with which status a solve ends."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.branching import update_if
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose, first_of
from cgjax.minimization import asking
from cgjax.minimization.gate import Move
from cgjax.minimization.state import LoopState, Phase
from cgjax.minimization.stepper import Report
from cgjax.termination.certificate import Answer, Certificate, Inquiry, Reply
from cgjax.termination.failure import Progress, is_stuck, reason_to_stop
from cgjax.termination.probe import Question
from cgjax.termination.tolerance import GradientTolerance
from cgjax.xla.kernels import with_few_kernels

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


def goes_to_probe(state: LoopState) -> Scalar:
    """Whether this pass moves x to a lower probe, and not back from a setback or a failure."""
    return Phase.BEST.of(state) & (state.schedule.failures == 0) & (state.status == RUNNING)


class Schedule(NamedTuple):
    """The state of the scheduler.

    Attributes:
        failures: The number of setbacks since the last progress.
        asked_at: The pass of the last probe.
        inquiry: The state of the certificate, or None for a solve that has none.
    """

    failures: Scalar
    asked_at: Scalar
    inquiry: Inquiry | None


@dataclasses.dataclass(frozen=True)
class Scheduler:
    """Sets the status, the phase and the point after each pass."""

    problem: Problem
    tolerance: GradientTolerance
    certificate: Certificate | None

    def init(self, x: Vector) -> Schedule:
        """The state before the first evaluation."""
        inquiry = None if self.certificate is None else self.certificate.init(x)
        return Schedule(failures=jnp.int32(0), asked_at=jnp.int32(0), inquiry=inquiry)

    def update(
        self, old: Iterate, state: LoopState, seen: Iterate, move: Move, report: Report
    ) -> LoopState:
        """The state that follows from a pass. Its point is final unless the stepper chooses it."""
        has_returned = Phase.BEST.of(state) & (state.status != RUNNING)
        is_over = Phase.DONE.of(state) | has_returned
        # A refused trial is the stepper's to deal with. Any other refusal calls for recovery.
        is_lost = move.refused & ~Phase.SEARCH.of(state)
        state, remedy = self._after_setback(state, report, is_lost)
        progress = Progress(
            iterate=state.iterate,
            previous_value=old.value,
            stepped=move.stepped,
            nit=state.nit,
            calls=state.calls,
            passes=state.njev,
            idle=state.njev - state.records.progress_at,
        )
        status = _unless_set(state.status, reason_to_stop(self.problem, progress))
        state = state._replace(status=status)

        # A call for a test must leave one more for the return to the best point.
        may_call = ~(is_lost | is_over) & self.problem.limits.has_room_for(state.calls, 2)
        meets_tol = self.problem.limits.tol is not None and (
            move.arrived & self.tolerance.is_met(state.iterate.norm, state.iterate.value)
        )
        state, answer, wants_test = self._consult(state, seen, move, report, progress, may_call)
        state = self._with_verdict(state, report, answer, meets_tol)

        # An estimate is evaluated before it is tested, and before the solve ends on it.
        is_tested = (meets_tol | wants_test) & jnp.logical_not(report.midway)
        refreshes = state.iterate.estimated & may_call & (is_tested | (state.status != RUNNING))
        request = first_of(
            (refreshes, Phase.REFRESH),
            (may_call & (answer == Answer.PENDING.value), Phase.PROBE),
            (answer == Answer.LOWER.value, Phase.BEST),
            (state.status != RUNNING, self._last_phase(state)),
            (remedy != Phase.SEARCH.value, remedy),
            otherwise=report.phase,
        )
        is_done = is_over | (state.status == Status.CONVERGED.value)
        state = state._replace(phase=first_of((is_done, Phase.DONE), otherwise=request))
        point = choose(Phase.BEST.of(state), state.records.best_x, state.iterate.x)
        if self.certificate is not None:
            point = choose(Phase.PROBE.of(state), state.point, point)
        return state._replace(point=point)

    def _after_setback(
        self, state: LoopState, report: Report, is_lost: Scalar
    ) -> tuple[LoopState, Scalar]:
        """The state with any setback counted, and the phase that is its remedy."""
        setback = Setback(
            failed=report.failed,
            fresh=report.fresh,
            lost=is_lost,
            estimated=state.iterate.estimated,
            no_way_back=Phase.BEST.of(state) | (state.records.best_merit == jnp.inf),
        )
        failures = jnp.where(state.records.progress_at == state.njev, 0, state.schedule.failures)
        remedy = recover(failures, setback)
        is_new = (report.failed | is_lost) & ~(Phase.DONE.of(state) | Phase.PROBE.of(state))
        schedule = state.schedule._replace(failures=failures + is_new.astype(jnp.int32))
        status = _unless_set(state.status, remedy.status)
        return state._replace(schedule=schedule, status=status), remedy.phase

    def _consult(
        self,
        state: LoopState,
        seen: Iterate,
        move: Move,
        report: Report,
        progress: Progress,
        may_call: Scalar,
    ) -> tuple[LoopState, Scalar | int, Scalar | bool]:
        """The state with the next probe as its point, the `Answer`, and whether one is wanted."""
        certificate, schedule = self.certificate, state.schedule
        if certificate is None:
            return state, Answer.NONE.value, False
        has_probed, stuck = Phase.PROBE.of(state), is_stuck(state.status)
        is_blocked = report.blocked & (state.status == RUNNING)
        is_wanted, accuracy = move.arrived & is_blocked, self.problem.space.scalar(0)
        if schedule.inquiry.survey is not None:
            is_due, accuracy = asking.occasion(
                certificate, state, progress, report, schedule.inquiry
            )
            is_wanted |= (move.arrived & is_due) | stuck
        is_wanted &= state.status != Status.STOPPED.value
        question = Question(
            begins=is_wanted & may_call & ~(state.iterate.estimated | has_probed),
            accuracy=accuracy,
            is_blocked=is_blocked,
            is_stuck=stuck,
            noise=report.noise,
            x0_max=state.records.x0_max,
            seed=state.njev,
        )
        advance: Callable[..., Reply] = certificate.advance
        if not certificate.sees_valleys:
            # Sums that are taken together store none of their terms, which saves several vectors.
            advance = functools.partial(with_few_kernels, advance)
        inquiry, answer, point = update_if(
            question.begins | has_probed,
            lambda _: advance(schedule.inquiry, state.iterate, seen, question),
            Reply(schedule.inquiry, jnp.int32(Answer.NONE), seen.x),
            has_many_scalars=True,
        )
        asked_at = jnp.where(has_probed, state.njev, schedule.asked_at)
        schedule = schedule._replace(inquiry=inquiry, asked_at=asked_at)
        return state._replace(schedule=schedule, point=point), answer, is_wanted

    def _with_verdict(
        self, state: LoopState, report: Report, answer: Scalar | int, meets_tol: Scalar | bool
    ) -> LoopState:
        """The state with the status that the tests call for."""
        status = state.status
        succeeds = (meets_tol & ~state.iterate.estimated) | (answer == Answer.MINIMUM.value)
        if report.at_saddle is not False:
            succeeds &= ~(report.at_saddle & (status == RUNNING))
        if self.problem.settings.intermediate:
            succeeds &= status != Status.STOPPED.value
        has_steps_left = state.nit < self.problem.limits.maxiter
        resumes = (answer == Answer.LOWER.value) & is_stuck(status) & has_steps_left
        # Success overrides any other status, even one from an earlier pass.
        status = first_of(
            (succeeds, Status.CONVERGED),
            (resumes, RUNNING),
            (answer == Answer.PRECISION_LOSS.value, Status.PRECISION_LOSS),
            otherwise=status,
        )
        return state._replace(status=status)

    def _last_phase(self, state: LoopState) -> Scalar:
        """The phase of a solve that has failed, which returns to its best point.

        One that is merely cut short returns its last iterate, unless an earlier iterate was better.
        Any other also counts rejected trials, but one that the callback stops stays where it is.
        """
        status, records = state.status, state.records
        cut_short = (status == Status.MAX_ITERATIONS.value) | (status == Status.SMALL_CHANGE.value)
        record = jnp.where(cut_short, records.best_iterate_merit, records.best_merit)
        is_beaten = state.iterate.merit(self.problem.has_value) > record
        returns = state.iterate.estimated | (is_beaten & (status != Status.STOPPED.value))
        returns &= ~Phase.BEST.of(state)
        return first_of((returns, Phase.BEST), otherwise=Phase.DONE)


def _unless_set(status: Scalar, new: Scalar) -> Scalar:
    return jnp.where(status == RUNNING, new, status)
