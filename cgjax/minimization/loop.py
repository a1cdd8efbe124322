"""The flat loop: each pass takes one evaluation and works out where to make the next.

The stepper proposes a point, and the gate (`gate.py`) decides whether it becomes the iterate. The
scheduler then decides what to evaluate next, and reports success only if the iterate passes the
test in `termination/success.py`. Whatever the stepper does can therefore change how fast a solve
is, but not whether its answer is right.

A pass leaves an ended solve as it is, so lanes that have finished need no further guard.
"""

import jax.numpy as jnp

from cgjax.core import manual_axes, observers, vectors
from cgjax.core.branching import update_if
from cgjax.core.iterate import Iterate
from cgjax.core.objective import Evaluation
from cgjax.core.problem import Outcome
from cgjax.core.result import History
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, choose, first_of
from cgjax.linesearch.interpolation import least_noise
from cgjax.minimization.gate import Gate, Move, Proposal
from cgjax.minimization.parts import Parts
from cgjax.minimization.records import Records
from cgjax.minimization.state import LoopState, Phase
from cgjax.minimization.stepper import Report
from cgjax.termination.failure import diagnose


def advance(parts: Parts, state: LoopState, evaluation: Evaluation) -> LoopState:
    """Take in the evaluation at `state.point`."""
    old, seen = state.iterate, _read(parts, state, evaluation)
    state = _count_call(parts, state)

    stepper, proposal = parts.stepper.propose(state, seen)
    proposal = _with_reevaluation(state, proposal)
    gate, move = state.gate.judge(old, seen, proposal)
    state = _moved(parts, state._replace(stepper=stepper, gate=gate), seen, proposal, move)

    stepper, report = parts.stepper.update(old, state, seen, move)
    state = _count_extra_calls(parts, state._replace(stepper=stepper), report)
    state = _observe(parts, state, move, report)

    state = parts.scheduler.update(old, state, seen, move, report, parts.stepper.noise(stepper))
    point = parts.scheduler.point(state, parts.stepper.point(state, seen))
    return manual_axes.vary(state._replace(point=point), parts.problem.space.lanes)


def init(parts: Parts) -> LoopState:
    """The state before the first evaluation."""
    problem, space = parts.problem, parts.problem.space
    x, zero, count = parts.geometry.project(problem.x0), space.scalar(0), jnp.int32(0)
    aux = problem.objective.blank_aux(x)
    state = LoopState(
        point=x,
        phase=jnp.int32(Phase.RESTART),
        iterate=Iterate(x, vectors.zeros_like(x), zero, zero, aux, jnp.asarray(False)),
        gate=Gate.open(space),
        stepper=parts.stepper.init(x),
        schedule=parts.scheduler.init(),
        records=Records.empty(space, x),
        status=jnp.int32(Status.RUNNING),
        nit=count,
        nfev=count,
        njev=count,
        history=observers.empty_history(problem),
    )
    return manual_axes.vary(state, space.lanes)


def outcome(parts: Parts, state: LoopState) -> Outcome:
    """What the solve has reached."""
    x0_max, peak_norm = state.records.x0_max, state.records.peak_norm
    status = diagnose(parts.problem, state.status, state.iterate, x0_max, peak_norm)
    return _current(parts, state)._replace(status=status, history=state.history)


def with_true_values(
    parts: Parts, state: LoopState, outcome: Outcome, wanted: Scalar | bool = True
) -> tuple[Outcome, Scalar | bool]:
    """Replace estimates by a call, and count it. Also returns whether the gate would keep x."""
    if not parts.stepper.estimates:
        return outcome, True

    def evaluate(outcome: Outcome) -> Outcome:
        x, geometry = outcome.x, parts.geometry
        value, g, aux = geometry.read(x, parts.problem.objective.evaluate(x))
        counts = outcome.nit, outcome.nfev + 1, outcome.njev + 1
        value, g = parts.problem.space.scalar(value), geometry.report(x, g)
        return Outcome(x, value, g, aux, outcome.status, *counts, outcome.history)

    estimated = state.iterate.estimated
    true = update_if(wanted & estimated, evaluate, outcome)
    ceiling = state.gate.ceiling(state.iterate, parts.stepper.noise(state.stepper))
    return true, ~estimated | (jnp.isfinite(true.value) & (true.value <= ceiling))


def _read(parts: Parts, state: LoopState, evaluation: Evaluation) -> Iterate:
    value, g, aux = parts.geometry.read(state.point, evaluation)
    value = parts.problem.space.scalar(jnp.nan if value is None else value)
    norm = parts.tolerance.norm(state.point, g)
    return Iterate(state.point, g, value, norm, aux, jnp.asarray(False))


def _count_call(parts: Parts, state: LoopState) -> LoopState:
    call = (~Phase.DONE.of(state)).astype(jnp.int32)
    nfev = state.nfev + call if parts.problem.has_value else state.nfev
    return state._replace(nfev=nfev, njev=state.njev + call)


def _count_extra_calls(parts: Parts, state: LoopState, report: Report) -> LoopState:
    joint = parts.problem.objective.value is None
    njev = state.njev + report.extra_calls if joint else state.njev
    return state._replace(nfev=state.nfev + report.extra_calls, njev=njev)


def _with_reevaluation(state: LoopState, proposal: Proposal) -> Proposal:
    """The stepper's proposal, or else the point that the scheduler chose to be the iterate."""
    chosen = Phase.RESTART.of(state) | Phase.REFRESH.of(state) | Phase.BEST.of(state)
    known = Phase.BEST.of(state) | ~state.iterate.estimated
    return proposal._replace(
        offered=proposal.offered | chosen,
        exempt=jnp.where(chosen, known, proposal.exempt),
        finite=proposal.finite & (state.records.x0_max < jnp.inf),
    )


def _moved(
    parts: Parts, state: LoopState, seen: Iterate, proposal: Proposal, move: Move
) -> LoopState:
    """The state with the iterate that the gate has decided on."""
    problem, records = parts.problem, state.records
    # A start that is not finite is refused, but there is nothing else to return.
    kept = move.arrived | (proposal.offered & (records.best_merit == jnp.inf))
    iterate = choose(kept, proposal.iterate, state.iterate)
    if parts.stepper.estimates:
        iterate = iterate._replace(norm=parts.tolerance.norm(iterate.x, iterate.g))

    counts = ~Phase.DONE.of(state) & proposal.finite
    merit = jnp.where(counts, seen.merit(problem.has_value), jnp.nan)
    noise = jnp.fmax(proposal.noise, least_noise(problem.space.eps, merit))
    taken = move.arrived & ~proposal.iterate.estimated
    records = records.enter(seen.x, merit, seen.norm, noise, taken, state.njev)
    nit = state.nit + move.stepped.astype(jnp.int32)
    return state._replace(iterate=iterate, records=records, nit=nit)


def _current(parts: Parts, state: LoopState) -> Outcome:
    x, g, value, _, aux, _ = state.iterate
    counts = state.nit, state.nfev, state.njev
    return Outcome(x, value, parts.geometry.report(x, g), aux, state.status, *counts)


def _observe(parts: Parts, state: LoopState, move: Move, report: Report) -> LoopState:
    """Write the history and call back."""
    entry = History(state.iterate.value, state.iterate.norm, report.step.alpha)
    written = move.arrived | (state.records.best_merit == jnp.inf)
    history = observers.record(state.history, state.nit, entry, written, move.stepped)
    shown, show = _current(parts, state), move.stepped
    if parts.problem.settings.callback_reads_values:
        shown, passes = with_true_values(parts, state, shown, show)
        show &= passes
    halted = observers.call_back(parts.problem, shown, show)
    status = first_of((halted, Status.STOPPED), otherwise=state.status)
    return state._replace(nfev=shown.nfev, njev=shown.njev, history=history, status=status)
