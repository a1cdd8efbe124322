"""The flat loop: each pass takes one evaluation and works out where to make the next.

The stepper proposes a point, and the gate (`gate.py`) decides whether it becomes the iterate. The
scheduler then decides what to evaluate next, and reports success only if the iterate meets `tol`
or has a certificate. Whatever the stepper does can therefore change how fast a solve is, but not
whether its answer is right.

A pass calls none of the user's functions, apart from a preconditioner, a callback and the model of
a trust region. It only says what it wants, and `evaluate` answers.

A pass leaves the result of an ended solve as it is. So a lane (one solve in a `vmap` batch) that
has finished can go on making passes with the others.
"""

import jax.numpy as jnp

from cgjax.core import manual_axes, observers, vectors
from cgjax.core.branching import update_if
from cgjax.core.objective import Evaluation, Iterate
from cgjax.core.problem import Outcome
from cgjax.core.result import History
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose, first_of
from cgjax.fitting.cost import Cost
from cgjax.linesearch.interpolation import least_noise
from cgjax.minimization.algorithm import AlongLines
from cgjax.minimization.gate import Gate, Move, Proposal
from cgjax.minimization.parts import Parts
from cgjax.minimization.scheduler import goes_to_probe
from cgjax.minimization.state import LoopState, Phase, Records
from cgjax.minimization.stepper import Report
from cgjax.termination.failure import diagnose


def evaluate(parts: Parts, state: LoopState) -> Evaluation:
    """The evaluation that the state asks for. Where that is f alone, the rest is the iterate's."""
    objective, space = parts.problem.objective.warmed(state.iterate.aux), parts.problem.space
    if not parts.stepper.asks_for_values or objective.value is None:
        return objective.evaluate(state.point)

    def in_full(_: Evaluation) -> Evaluation:
        value, g, aux = objective.evaluate(state.point)
        return Evaluation(space.scalar(value), g, aux)

    def value_alone(rest: Evaluation) -> Evaluation:
        return rest._replace(value=space.scalar(objective.value_at(state.point)))

    known = Evaluation(state.iterate.value, state.iterate.g, state.iterate.aux)
    wants_value = Phase.VALUE.of(state)
    return update_if(wants_value, value_alone, update_if(~wants_value, in_full, known))


def advance(parts: Parts, state: LoopState, evaluation: Evaluation) -> LoopState:
    """One pass: the state that follows from the evaluation at `state.point`."""
    if not parts.stepper.estimates:
        # XLA cannot fold what a loop carries, so it is shown that this never changes.
        state = state._replace(iterate=state.iterate._replace(estimated=jnp.bool(False)))
    old, seen = state.iterate, _as_iterate(parts, state, evaluation)
    is_finite = _is_finite(parts, state, seen)
    state = _count_call(parts, state)

    stepper, proposal = parts.stepper.propose(state, seen)
    proposal = _with_reevaluation(state, proposal)
    gate, move = state.gate.judge(old, seen, is_finite, proposal)
    state = state._replace(stepper=stepper, gate=gate)
    state = _apply_move(parts, state, seen, is_finite, proposal, move)
    # A move to a lower probe is a step to the user, although the method learns nothing from it.
    shown = move._replace(stepped=move.stepped | (move.arrived & goes_to_probe(state)))
    has_stepped = state.nit > 0
    state = state._replace(nit=state.nit + shown.stepped.astype(jnp.int32))

    stepper, report = parts.stepper.update(old, state, seen, move)
    state = _count_extra_calls(parts, state._replace(stepper=stepper), report)
    if state.nrestart is not None:
        restarted = has_stepped & report.began_steepest
        state = state._replace(nrestart=state.nrestart + restarted.astype(jnp.int32))
    state = _observe(parts, state, shown, report)

    state = parts.scheduler.update(old, state, seen, move, report)
    point = choose(state.phase == report.phase, parts.stepper.point(state, seen), state.point)
    return manual_axes.vary(state._replace(point=point), parts.problem.space.separate_axes)


def init(parts: Parts) -> LoopState:
    """The state before the first evaluation."""
    problem, space = parts.problem, parts.problem.space
    x, zero, count = parts.geometry.project(problem.x0), space.scalar(0), jnp.int32(0)
    aux = problem.objective.blank_aux(x)
    state = LoopState(
        point=x,
        phase=jnp.int32(Phase.RESTART),
        iterate=Iterate(
            x=x, g=vectors.zeros_like(x), value=zero, norm=zero, aux=aux, estimated=jnp.bool(False)
        ),
        gate=Gate.open(space),
        stepper=parts.stepper.init(x),
        schedule=parts.scheduler.init(x),
        records=Records.empty(space, x),
        status=jnp.int32(Status.RUNNING),
        nit=count,
        nfev=count,
        njev=count,
        history=observers.empty_history(problem),
        nrestart=count if isinstance(parts.algorithm, AlongLines) else None,
    )
    return manual_axes.vary(state, space.separate_axes)


def begun_again(parts: Parts, state: LoopState, x: Vector, remember: Scalar | bool) -> LoopState:
    """The state for a solve from x of an objective that has changed. The counts go on.

    With `remember`, x must be the iterate, and the method keeps what it has learned of curvature.
    """
    space = parts.problem.space
    records = Records.empty(space, x)._replace(progress_at=state.njev, x0_max=state.records.x0_max)
    return state._replace(
        point=x,
        phase=first_of((remember, Phase.REFRESH), otherwise=Phase.RESTART),
        iterate=state.iterate._replace(estimated=jnp.asarray(False)),
        gate=Gate.open(space),
        schedule=parts.scheduler.init(x),
        records=records,
        status=jnp.int32(Status.RUNNING),
    )


def outcome(parts: Parts, state: LoopState) -> Outcome:
    """The result so far, with the status that best explains a failure."""
    x0_max, peak_norm = state.records.x0_max, state.records.peak_norm
    status = diagnose(parts.problem, state.status, state.iterate, x0_max, peak_norm)
    return _current_outcome(parts, state)._replace(status=status, history=state.history)


def with_true_values(
    parts: Parts, state: LoopState, outcome: Outcome, wanted: Scalar | bool = True
) -> tuple[Outcome, Scalar | bool]:
    """The outcome with true values in place of estimates, and whether the gate would keep its x.

    That takes one call, which is made only if `wanted` and is added to the outcome's counts.
    """
    if not parts.stepper.estimates:
        return outcome, True

    def evaluate(outcome: Outcome) -> Outcome:
        x, geometry = outcome.x, parts.geometry
        value, g, aux = geometry.read(x, parts.problem.objective.evaluate(x))
        value, g = parts.problem.space.scalar(value), geometry.report(x, g)
        return outcome._replace(
            value=value, g=g, aux=aux, nfev=outcome.nfev + 1, njev=outcome.njev + 1
        )

    estimated = state.iterate.estimated
    evaluated = update_if(wanted & estimated, evaluate, outcome)
    ceiling = state.gate.ceiling(state.iterate, parts.stepper.noise(state.stepper))
    return evaluated, ~estimated | (jnp.isfinite(evaluated.value) & (evaluated.value <= ceiling))


def _as_iterate(parts: Parts, state: LoopState, evaluation: Evaluation) -> Iterate:
    """The evaluation at `state.point` as the solver sees it. Without f, its value is NaN."""
    value, g, aux = parts.geometry.read(state.point, evaluation)
    value = parts.problem.space.scalar(jnp.nan if value is None else value)
    norm = parts.tolerance.norm(state.point, g)
    return Iterate(state.point, g, value, norm, aux, jnp.asarray(False))


def _is_finite(parts: Parts, state: LoopState, seen: Iterate) -> Scalar:
    """Whether the evaluation is finite. One at a start that is not finite never counts as such."""
    is_finite = jnp.isfinite(parts.problem.space.max_norm(seen.g))
    is_finite &= not parts.problem.has_value or jnp.isfinite(seen.value)
    return is_finite & (state.records.x0_max < jnp.inf)


def _count_call(parts: Parts, state: LoopState) -> LoopState:
    """Count the pass's evaluation, unless the solve has ended."""
    call = has_gradient = ~Phase.DONE.of(state)
    # Where f comes only together with its gradient, a call for the value computes both.
    if parts.stepper.asks_for_values and parts.problem.objective.value is not None:
        has_gradient &= ~Phase.VALUE.of(state)
    nfev = state.nfev + call.astype(jnp.int32) if parts.problem.has_value else state.nfev
    return state._replace(nfev=nfev, njev=state.njev + has_gradient.astype(jnp.int32))


def _count_extra_calls(parts: Parts, state: LoopState, report: Report) -> LoopState:
    """Count the calls that the model of a trust region has made."""
    joint = parts.problem.objective.value is None
    njev = state.njev + report.extra_calls if joint else state.njev
    return state._replace(nfev=state.nfev + report.extra_calls, njev=njev)


def _with_reevaluation(state: LoopState, proposal: Proposal) -> Proposal:
    """The stepper's proposal, or else the point that the scheduler chose to be the iterate."""
    chosen = Phase.RESTART.of(state) | Phase.REFRESH.of(state) | Phase.BEST.of(state)
    # Of these points, only an estimated iterate has a value that the gate has yet to test.
    trusted = Phase.BEST.of(state) | ~state.iterate.estimated
    exempt = jnp.where(chosen, trusted, proposal.exempt)
    return proposal._replace(offered=proposal.offered | chosen, exempt=exempt)


def _apply_move(
    parts: Parts,
    state: LoopState,
    seen: Iterate,
    is_finite: Scalar,
    proposal: Proposal,
    move: Move,
) -> LoopState:
    """The state with the iterate that the gate has decided on, and the evaluation recorded."""
    problem, records = parts.problem, state.records
    # Until some evaluation is finite, a refused point is stored too, as there is no other to
    # return.
    kept = move.arrived | (proposal.offered & (records.best_merit == jnp.inf))
    iterate = choose(kept, proposal.iterate, state.iterate)
    if parts.stepper.estimates:
        # An estimate comes with the norm of the trial that it was made from.
        iterate = iterate._replace(norm=parts.tolerance.norm(iterate.x, iterate.g))

    valid = is_finite & ~(Phase.DONE.of(state) | Phase.VALUE.of(state))
    merit = jnp.where(valid, seen.merit(problem.has_value), jnp.nan)
    noise = jnp.fmax(proposal.noise, least_noise(problem.space.eps, merit))
    kept_as_seen = move.arrived & ~proposal.iterate.estimated
    records = records.enter(seen.x, merit, seen.norm, noise, kept_as_seen, state.njev)
    return state._replace(iterate=iterate, records=records)


def _current_outcome(parts: Parts, state: LoopState) -> Outcome:
    x, g, value, _, aux, _ = state.iterate
    return Outcome(
        x=x,
        value=value,
        g=parts.geometry.report(x, g),
        aux=aux,
        status=state.status,
        nit=state.nit,
        nfev=state.nfev,
        njev=state.njev,
        work=parts.model_work(state),
        nrestart=state.nrestart,
    )


def _observe(parts: Parts, state: LoopState, move: Move, report: Report) -> LoopState:
    """Write the history and run the callback, which may stop the solve."""
    work = parts.model_work(state)
    njev = work.models if work and isinstance(parts.problem.objective.value, Cost) else state.njev
    entry = History(state.iterate.value, state.iterate.norm, report.last_alpha, njev)
    written = move.arrived | (state.records.best_merit == jnp.inf)
    history = observers.record(state.history, state.nit, entry, written, move.stepped)
    shown, show = _current_outcome(parts, state), move.stepped
    if parts.problem.settings.callback_reads_values:
        shown, gate_keeps = with_true_values(parts, state, shown, show)
        # The callback is not shown an estimate that the gate would undo.
        show &= gate_keeps
    halted = observers.call_back(parts.problem, shown, show)
    status = first_of((halted, Status.STOPPED), otherwise=state.status)
    return state._replace(nfev=shown.nfev, njev=shown.njev, history=history, status=status)
