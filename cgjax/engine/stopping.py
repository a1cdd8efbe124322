"""When a solve ends, with which status, and what it still has to evaluate first."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose, magnitudes
from cgjax.engine.state import Phase, State

# Calls without a new record before a solve has stalled, beside as many as the last record took.
# Without f the only record is the gradient's norm, which may well rise for long.
PATIENCE, PATIENCE_WITHOUT_VALUE = 400, 4000
SHORT_PATIENCE = 10
RUNAWAY = 1e12  # the growth of x that marks a failure as unboundedness


def first_of(*cases: tuple[Scalar | bool, Scalar | int], otherwise: Scalar | int) -> Scalar:
    """The code of the first case that holds."""
    code = jnp.int32(otherwise)
    for holds, value in reversed(cases):
        code = choose(holds, jnp.int32(value), code)
    return code


def gradient_norm(problem: Problem, x: Vector, g: Vector) -> Scalar:
    """The norm that `tol` bounds."""
    return norm_and_totals(problem, x, g)[0]


def norm_and_totals(problem: Problem, x: Vector, g: Vector, *sums: Vector) -> list[Scalar]:
    """That norm and, from the same sweep, the totals of some other vectors."""
    if problem.box is not None:
        g = problem.box.projected_gradient(x, g)
    if problem.settings.two_norm:
        return [problem.space.length(g), *(problem.space.reduce(sums) if sums else ())]
    *totals, norm = problem.space.reduce(sums, [magnitudes(g)])
    return [norm, *totals]


def meets_tolerance(problem: Problem, norm: Scalar, value: Scalar) -> Scalar:
    """Whether the norm is within `tol`; without one, whether it is zero."""
    tol = 0.0 if problem.limits.tol is None else problem.limits.tol
    return norm <= (tol * jnp.fmax(1, 1 + value) if problem.settings.relative else tol)


def changed_little(problem: Problem, before: Scalar, after: Scalar) -> Scalar | bool:
    """Yuan and Hu's test on f: relative, unless |f| is itself below `ftol`."""
    ftol = problem.limits.ftol
    if ftol is None:
        return False
    return jnp.abs(before - after) < ftol * jnp.where(jnp.abs(before) > ftol, jnp.abs(before), 1)


def can_afford(problem: Problem, nfev: Scalar, njev: Scalar, calls: int) -> Scalar | bool:
    """Whether `maxfev` leaves room for `calls` more."""
    maxfev = problem.limits.maxfev
    return True if maxfev is None else jnp.maximum(nfev, njev) <= maxfev - calls


def has_stalled(problem: Problem, state: State) -> Scalar:
    """Whether neither f nor the gradient has set a record for long."""
    patience = PATIENCE if problem.has_value else PATIENCE_WITHOUT_VALUE
    return state.njev - state.records.progress_at > patience + state.records.progress_at


def is_marking_time(state: State) -> Scalar:
    """Whether the last few calls have set no record."""
    return state.njev - state.records.progress_at > SHORT_PATIENCE


def is_idling(problem: Problem, state: State) -> Scalar:
    """Whether even f has set no record for a while: a sign of noise, well before a stall."""
    since = state.records.progress_at
    return (state.njev - since > 30 + since // 4) & problem.has_value


def is_noise_bound(problem: Problem, state: State, status: Scalar) -> Scalar:
    """Whether noise seems to have stopped progress. Without f, the norm must have fallen far."""
    fallen = state.position.line.g_max < 1e-3 * state.records.peak_norm
    return is_idling(problem, state) | (is_stuck(status) & (fallen | problem.has_value))


def is_stuck(status: Scalar) -> Scalar:
    """Whether the status says that no step helps."""
    return (status == Status.LINE_SEARCH_FAILED.value) | (status == Status.STALLED.value)


class Events(NamedTuple):
    """What a pass found."""

    converged: Scalar
    seems_converged: Scalar  # by an interpolated gradient
    broken: Scalar  # a point that the solver must stand on is not finite
    search_failed: Scalar
    must_land: Scalar | bool
    halted: Scalar | bool  # by the callback
    changed_little: Scalar | bool
    check_due: Scalar | bool


def decide(problem: Problem, state: State, events: Events) -> tuple[Scalar, Scalar]:
    """The status and the next phase. `state` is the new one, but for these two."""
    here, estimated = state.position, state.position.estimated
    # One call is always held back, to return to the best point.
    solvent = jnp.asarray(can_afford(problem, state.nfev, state.njev, 2))
    gave_up = events.search_failed & ~estimated & (here.heading.steps == 0)
    blames_estimate = events.search_failed
    if here.heading.memory is not None:
        gave_up &= ~here.heading.memory.relative  # plain steepest descent is the last resort
        # Steps too short to change x still change an interpolated gradient; a retry ends that.
        blames_estimate &= ~is_marking_time(state)
    status = first_of(
        (events.converged, Status.CONVERGED),
        (state.status != Status.RUNNING.value, state.status),
        (events.broken, Status.NON_FINITE),
        (events.halted, Status.STOPPED),
        (events.changed_little, Status.SMALL_CHANGE),
        (state.nit >= problem.limits.maxiter, Status.MAX_ITERATIONS),
        (~solvent, Status.MAX_EVALUATIONS),
        (gave_up, Status.LINE_SEARCH_FAILED),
        (has_stalled(problem, state), Status.STALLED),
        otherwise=Status.RUNNING,
    )
    ending = status != Status.RUNNING.value

    check: Scalar | bool = False
    if problem.limits.tol is None:
        check = jnp.where(ending, is_stuck(status), events.check_due)
        check &= solvent & ~Phase.CHECK.of(state)
    refresh = estimated & solvent & ~events.broken
    refresh &= ending | events.seems_converged | blames_estimate | check

    # A solve that is merely cut short returns its last iterate, if none before it was better.
    cut_short = (status == Status.MAX_ITERATIONS.value) | (status == Status.SMALL_CHANGE.value)
    record = jnp.where(cut_short, state.records.best_iterate_merit, state.records.best_merit)
    merit = here.line.value if problem.has_value else here.line.g_max
    revisit = estimated | ((merit > record) & (status != Status.STOPPED.value))
    return status, first_of(
        (events.converged | Phase.FINAL.of(state) | Phase.DONE.of(state), Phase.DONE),
        (refresh, Phase.REFRESH),
        (check, Phase.CHECK),
        (ending & revisit, Phase.FINAL),
        (ending, Phase.DONE),
        (events.search_failed, Phase.START),
        (events.must_land, Phase.LAND),
        otherwise=Phase.SEARCH,
    )


def diagnose(problem: Problem, state: State) -> Scalar:
    """The final status, with the likely cause where the loop only knew that it was stuck."""
    space, status = problem.space, state.status
    x_max = space.max_norm(state.position.x)
    gave_out = is_stuck(status) | (status == Status.MAX_ITERATIONS.value)
    ran_away = x_max > RUNAWAY * jnp.maximum(state.position.line.x_max, 1)
    ran_away |= state.position.line.value < -(float(jnp.finfo(space.dtype).max) ** 0.9)
    # A gradient that has fallen this far from its peak is right, and is down to noise.
    at_noise = state.position.line.g_max <= 10 * space.eps**0.5 * state.records.peak_norm
    return first_of(
        (~jnp.isfinite(x_max), Status.NON_FINITE),
        (gave_out & ran_away & problem.has_value, Status.UNBOUNDED),
        (is_stuck(status) & at_noise, Status.PRECISION_LOSS),
        otherwise=status,
    )
