"""One pass of the root finder: a call of F, for the stage that is running or for a check.

A stage runs until it ends, and then the next begins. Whenever the steps suggest that only rounding
is left of the residual, the stage waits while that is checked.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, observers, vectors
from cgjax.core.problem import Outcome, Problem
from cgjax.core.result import History
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, choose
from cgjax.roots import plateau, rounding, schedule, stages, tolerance
from cgjax.roots.branching import update_if
from cgjax.roots.protocol import Call, Method, Point, Report, Trial
from cgjax.roots.rounding import Check
from cgjax.roots.schedule import Schedule


class State(NamedTuple):
    """`best` has the least residual seen. Once the solve has ended, it is the answer."""

    start: Point
    iterate: Point
    best: Point
    stage: Scalar
    stage_ended: Scalar
    methods: tuple[Any, ...]  # the state of each
    check: Check
    schedule: Schedule
    status: Scalar
    nit: Scalar
    calls: Scalar
    history: History | None


class Response(NamedTuple):
    """What F gives for a trial."""

    f: Vector
    image: Vector | None  # of the tangent
    aux: PyTree


def init(problem: Problem) -> State:
    """The state before the first call, which is made as if at the end of a stage."""
    space, x, count = problem.space, problem.inside(problem.x0), jnp.int32(0)
    aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.objective.aux_at, x))
    point = Point(x, vectors.zeros_like(x), aux, space.scalar(jnp.inf))
    methods = stages.methods_of(stages.choose_stages(problem))
    state = State(
        start=point,
        iterate=point,
        best=point,
        stage=jnp.int32(-1),
        stage_ended=jnp.asarray(True),
        methods=tuple(method.init(problem) for method in methods),
        check=rounding.idle(problem, point),
        schedule=Schedule(count, count, count),
        status=jnp.int32(Status.RUNNING),
        nit=count,
        calls=count,
        history=observers.empty_history(problem),
    )
    return manual_axes.vary(state, space.lanes)


def is_running(state: State) -> Scalar:
    """Whether the solve needs another pass."""
    return state.status == Status.RUNNING.value


def propose(problem: Problem, state: State) -> Trial:
    """Where to call F next."""
    check, iterate = state.check, state.iterate
    x = update_if(check.active, lambda _, check: rounding.propose(problem, check), iterate.x, check)
    trial = Trial(x, vectors.zeros_like(x) if problem.objective.forward else None)
    for method, own, settings, runs in _each_method(problem, state):
        trial = choose(runs, method.propose(problem, own, iterate, settings), trial)
    if problem.box is None:
        return trial
    x = vectors.blockwise(lambda v, old: jnp.where(jnp.isnan(v), old, v), trial.x, iterate.x)
    return trial._replace(x=problem.box.clip(x))


def advance(problem: Problem, state: State, trial: Trial, response: Response) -> State:
    """Take in the call at `trial`."""
    space, old, (f, image, aux) = problem.space, state, response
    norm = jnp.where(jnp.isfinite(space.max_norm(trial.x)), space.length(f), jnp.nan)
    call = Call(Point(trial.x, f, aux, norm), trial.tangent, image)
    new, first, checking = call.point, state.calls == 0, state.check.active
    finite = jnp.isfinite(new.norm)
    norm = tolerance.norm(problem, new.f)
    within_tol = problem.limits.tol is not None and finite & (norm <= problem.limits.tol)

    methods, report = _update_methods(problem, state, call)
    check, passed = update_if(
        checking,
        lambda carry, *points: rounding.update(problem, carry[0], *points),
        (state.check, checking),
        new,
        state.start,
    )
    # An exact zero may be underflow, so it is not the best point until it has been checked.
    better = finite & (new.norm > 0) & (new.norm < state.best.norm)
    stepped = report.accepted | (within_tol & ~first)
    state = state._replace(
        start=choose(first, new, state.start),
        iterate=choose(first | report.accepted, new, state.iterate),
        best=choose(first | better, new, state.best),
        stage_ended=state.stage_ended | report.ended,
        methods=methods,
        check=check,
        nit=state.nit + stepped.astype(jnp.int32),
        calls=state.calls + 1,
    )
    state = _consider_check(problem, state, old, new, report)
    state, exhausted = _consider_next_stage(problem, state)

    step_size = problem.space.length(vectors.subtract(new.x, old.iterate.x))
    entry = History(norm, norm, step_size)
    stop = observers.call_back(problem, _as_outcome(new, state), stepped)
    room = jnp.asarray(problem.limits.leaves(state.calls, 1))
    status = vectors.first_of(
        (within_tol | (first & (new.norm == 0) & ~room), Status.CONVERGED),
        (passed, Status.CONVERGED if problem.limits.tol is None else Status.PRECISION_LOSS),
        (first & ~finite, Status.NON_FINITE),
        (stop, Status.STOPPED),
        (exhausted, Status.STALLED),
        ((state.nit >= problem.limits.maxiter) & ~state.check.active, Status.MAX_ITERATIONS),
        (~room, Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )
    best = choose(passed & (problem.limits.tol is None), check.point, state.best)
    state = state._replace(
        best=choose(within_tol | (status == Status.STOPPED.value), new, best),
        status=status,
        history=observers.record(state.history, state.nit, entry, stepped | first, stepped),
    )
    return manual_axes.vary(state, problem.space.lanes)


def outcome(problem: Problem, state: State) -> Outcome:
    """The answer, with which the history ends."""
    norm, no = tolerance.norm(problem, state.best.f), jnp.asarray(False)
    history = observers.record(state.history, state.nit, History(norm, norm, norm), ~no, no)
    return _as_outcome(state.best, state)._replace(history=history)


class _InUse(NamedTuple):
    method: Method
    state: Any
    settings: Any
    runs: Scalar


def _as_outcome(point: Point, state: State) -> Outcome:
    value, counts = jnp.full_like(point.norm, jnp.nan), (jnp.zeros_like(state.calls), state.calls)
    return Outcome(point.x, value, point.f, point.aux, state.status, state.nit, *counts)


def _each_method(problem: Problem, state: State) -> list[_InUse]:
    table, index = stages.choose_stages(problem), state.stage
    running = (index >= 0) & ~state.check.active
    return [
        _InUse(
            m,
            own,
            stages.settings_at(problem, table, index, m),
            running & stages.uses(table, index, m),
        )
        for m, own in zip(stages.methods_of(table), state.methods, strict=True)
    ]


def _update_methods(problem: Problem, state: State, call: Call) -> tuple[tuple[Any, ...], Report]:
    states, report = [], Report(*[jnp.asarray(False)] * len(Report._fields))
    for method, own, settings, runs in _each_method(problem, state):
        update = functools.partial(_update_method, problem, method)
        own, report = update_if(runs, update, (own, report), state.iterate, call, settings)
        states.append(own)
    return tuple(states), report


def _update_method(problem: Problem, method: Method, carry: Any, *operands: Any) -> Any:
    return method.update(problem, carry[0], *operands)


def _consider_check(
    problem: Problem, state: State, old: State, new: Point, report: Report
) -> State:
    """Begin a check at an exact zero, at a stall, or if the last step calls for one."""
    exact = (new.norm == 0) & ~old.check.active
    # With no fall to show, a smooth residual on a fine mesh could pass for rounding.
    stalled = report.stalled & (state.iterate.norm < 1e-3 * state.start.norm)

    def consider(carry: Any, iterate: Point, new: Point, last: Vector, *flags: Any) -> Any:
        (check, plan), (report, exact, stalled) = carry, flags
        point = choose(exact, new, iterate)
        step = choose(stalled, iterate.x, vectors.subtract(new.x, last))
        negligible, short, vanishing = rounding.examine_step(problem, point.x, step)
        plan, due, stuck = schedule.update(problem, plan, report, negligible, short)
        started = rounding.begin(problem, point, vanishing, stuck | stalled)
        return started._replace(
            phase=jnp.where(exact | stalled | due, started.phase, rounding.Phase.IDLE.value)
        ), plan

    check, plan = update_if(
        exact | report.ended | report.newton | report.gained,
        consider,
        (state.check, state.schedule),
        *(state.iterate, new, old.iterate.x, report, exact, stalled),
    )
    return state._replace(check=check, schedule=plan, stage_ended=state.stage_ended | exact)


def _consider_next_stage(problem: Problem, state: State) -> tuple[State, Scalar]:
    """Begin the next stage, once the last has ended and been checked. Also says if none is left."""
    table, turning = stages.choose_stages(problem), state.stage_ended & ~state.check.active
    # A start from x0 that ends in underflow, like the one before it, will not be the last to do so.
    again = (state.stage > 0) & ~stages.look_up([stage.resumes for stage in table], state.stage)
    exhausted = again & plateau.underflows(problem, state.iterate.norm)
    index = state.stage + turning.astype(jnp.int32)
    resumes = stages.look_up([stage.resumes for stage in table], index)
    state = state._replace(stage=index, stage_ended=state.stage_ended & ~turning)
    each = _each_method(problem, state)

    def begin(carry: Any, best: Point, start: Point, resumes: Scalar, settings: Any) -> Any:
        iterate = choose(resumes, best, start)
        parts = zip(each, carry[1], settings, strict=True)
        return iterate, tuple(m.method.begin(problem, own, iterate, s) for m, own, s in parts)

    iterate, methods = update_if(
        turning,
        begin,
        (state.iterate, state.methods),
        state.best,
        state.start,
        resumes,
        [m.settings for m in each],
    )
    return state._replace(iterate=iterate, methods=methods), turning & (
        exhausted | (index == len(table))
    )
