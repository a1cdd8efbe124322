"""The flat loop: each pass takes one evaluation and works out where to make the next.

A pass leaves an ended solve as it is, so lanes that have finished need no further guard.
"""

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, observers, vectors
from cgjax.core.fusion import together
from cgjax.core.objective import Evaluation
from cgjax.core.problem import Outcome, Problem
from cgjax.core.result import History
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.engine import confirming, neighbours, precision, records, searching, stopping, turning
from cgjax.engine.arriving import Steering, arrive
from cgjax.engine.state import Phase, Position, Search, State
from cgjax.linesearch.protocol import LastStep, Line


def init(problem: Problem) -> State:
    """The state before the first evaluation."""
    parts, space, x = problem.method, problem.space, problem.inside(problem.x0)
    zero, count, no = space.scalar(0), jnp.int32(0), jnp.asarray(False)
    line = Line(
        value=zero,
        slope=zero,
        d_d=zero,
        g_g=zero,
        g_max=zero,
        x_max=space.max_norm(x),
        iteration=zero,
        eps=space.scalar(space.eps),
        scaled=no,
        interpolates=jnp.asarray(parts.interpolate),
    )
    position = Position(
        x=x,
        g=vectors.zeros_like(x),
        aux=jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.objective.aux_at, x)),
        estimated=no,
        heading=turning.initial(parts, space, x, problem.objective.precondition is not None),
        line=line,
        straight=problem.box and zero,
    )
    state = State(
        trial=x,
        position=position,
        search=Search(zero, parts.search.start(line, None), count),
        last=LastStep(zero, zero, zero, count),
        records=records.initial(space, x),
        probation=confirming.initial(problem),
        phase=jnp.int32(Phase.START),
        status=jnp.int32(Status.RUNNING),
        nit=count,
        nfev=count,
        njev=count,
        history=observers.empty_history(problem),
    )
    return manual_axes.vary(state, space.lanes)


def is_done(state: State) -> Scalar:
    """Whether the solve has ended."""
    return Phase.DONE.of(state)


def glance(state: State) -> tuple[Scalar, Scalar]:
    """The value and the gradient's norm, for a progress bar."""
    return state.position.line.value, state.position.line.g_max


def outcome(problem: Problem, state: State) -> Outcome:
    """What the solve has reached."""
    return _current(state)._replace(status=stopping.diagnose(problem, state), history=state.history)


def advance(
    problem: Problem, state: State, evaluation: Evaluation, steering: Steering | None = None
) -> State:
    """Take in the evaluation at `state.trial`."""
    before, old = state, state.position
    live, first = ~is_done(state), state.njev == 0
    call = live.astype(jnp.int32)
    state = state._replace(
        nfev=state.nfev + call if problem.has_value else state.nfev, njev=state.njev + call
    )
    reading = searching.read(problem, state, evaluation)
    verdict = searching.judge(problem, state, reading.trial)
    must_land = verdict.accept & problem.lands
    if problem.method.projects:
        must_land &= ~reading.trial.converged

    # The solver arrives at a point by a step, or by evaluating one that it has to stand on.
    finite = reading.trial.slope < jnp.inf
    given = live & ~Phase.SEARCH.of(state) & ~Phase.CHECK.of(state)
    missed = given & ~finite & neighbours.is_wanted(problem, before)
    broken = given & ~missed & ~(finite & (old.line.x_max < jnp.inf))
    verdict = verdict._replace(fail=verdict.fail | missed)
    stepped = (verdict.accept & ~must_land) | (Phase.LAND.of(state) & finite)
    arrived = stepped | (given & (finite | first))
    merit = reading.value if problem.has_value else reading.norm
    taken = arrived & ~verdict.estimated
    state = state._replace(
        search=verdict.search,
        last=verdict.last,
        records=records.update(
            state.records, state.trial, merit, reading.norm, live & finite, taken, state.njev
        ),
        probation=state.probation
        and confirming.after_step(state.probation, verdict.accept, old.line, verdict.last),
        nit=state.nit + stepped.astype(jnp.int32),
    )
    judged = together((state, verdict, arrived, stepped, broken, must_land), but=before)
    state, verdict, arrived, stepped, broken, must_land = judged
    state = arrive(problem, state, reading, verdict, stepped, steering, arrived)
    state, halted = _observe(problem, state, arrived, stepped)

    here = state.position
    small = arrived & ~broken & stopping.meets_tolerance(problem, here.line.g_max, here.line.value)
    state, stationary, check_due = _check_precision(problem, state, reading.g, arrived)
    events = stopping.Events(
        converged=(small & ~here.estimated) | stationary,
        seems_converged=small,
        broken=broken,
        search_failed=verdict.fail,
        must_land=must_land,
        halted=halted,
        changed_little=stepped & stopping.changed_little(problem, old.line.value, here.line.value),
        check_due=check_due,
    )
    status, phase = stopping.decide(problem, state, events)
    if state.probation is not None:
        lenient = stopping.is_noise_bound(problem, state, status)
        state = state._replace(probation=state.probation._replace(lenient=lenient))
    state = together(state._replace(status=status, phase=phase), but=(before, judged))
    state = state._replace(trial=_next_trial(problem, state, reading.g))
    return manual_axes.vary(state, problem.space.lanes)


def _current(state: State) -> Outcome:
    here = state.position
    counts = state.nit, state.nfev, state.njev
    return Outcome(here.x, here.line.value, here.g, here.aux, state.status, *counts)


def _observe(
    problem: Problem, state: State, arrived: Scalar, stepped: Scalar
) -> tuple[State, Scalar | bool]:
    """Write the history and call back. Also returns whether the callback asks to stop."""
    entry = History(*glance(state), state.last.alpha)
    history = observers.record(state.history, state.nit, entry, arrived, stepped)
    seen = _current(state)
    if problem.settings.callback_reads_values:
        seen = observers.with_true_values(problem, seen, stepped & state.position.estimated)
    state = state._replace(nfev=seen.nfev, njev=seen.njev, history=history)
    return state, observers.call_back(problem, seen, stepped)


def _check_precision(
    problem: Problem, state: State, trial_g: Vector, arrived: Scalar
) -> tuple[State, Scalar | bool, Scalar | bool]:
    """Without `tol`: whether a check has just shown a solution, and whether one is due."""
    if state.probation is None:
        return state, False, False
    here, checking, stuck = state.position, Phase.CHECK.of(state), stopping.is_stuck(state.status)
    finding = precision.examine(
        problem,
        checking,
        (here.x, here.g),
        (state.trial, trial_g),
        state.probation.lenient,
        state.records.peak_norm,
    )
    probation, confirmed = confirming.after_check(
        problem, state.probation, checking, finding, here.line, state.nit
    )
    step = state.search.alpha * jnp.sqrt(here.line.d_d)
    due = precision.is_tiny(problem.space, step, here.x, here.line.x_max)
    due |= (probation.value < jnp.inf) | stopping.is_idling(problem, state)
    due &= arrived & (state.nit >= probation.checks.earliest)
    return state._replace(probation=probation), confirmed | (finding.stationary & stuck), due


def _next_trial(problem: Problem, state: State, trial_g: Vector) -> Vector:
    """Where the new phase evaluates. `state.trial` is still where the last one did."""
    here, space = state.position, problem.space
    along = vectors.add_scaled(here.x, state.search.alpha, here.heading.d.primal)
    point = choose(Phase.SEARCH.of(state), problem.inside(along), neighbours.point(problem, state))
    point = choose(Phase.FINAL.of(state), state.records.best_x, point)
    if problem.method.projects:
        distance = space.dot(trial_g, vectors.subtract(here.x, state.trial))
        projected = vectors.add_scaled(here.x, -distance / space.dot(trial_g, trial_g), trial_g)
        point = choose(Phase.LAND.of(state), projected, point)
    if state.probation is not None:
        lenient, seed = state.probation.lenient, state.probation.checks.made
        near = precision.nearby(problem, here.x, here.line.x_max, lenient, seed)
        point = choose(Phase.CHECK.of(state), near, point)
    return point
