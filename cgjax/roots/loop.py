"""One pass of the root finder: a call of F, for the stage that is running or for a check.

Whenever the steps suggest that only rounding is left of the residual, the stage waits while that
is checked. The stages only propose points. `_keep` alone decides which point is the answer, and
`_verdict` alone whether it is a root.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, observers, vectors
from cgjax.core.problem import Outcome, Problem
from cgjax.core.result import History
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, blockwise, choose
from cgjax.roots import rounding, schedule, sequence, tolerance
from cgjax.roots.branching import update_if
from cgjax.roots.protocol import Call, Point, Trial
from cgjax.roots.rounding import Check
from cgjax.roots.schedule import Schedule


class State(NamedTuple):
    """`best` has the least residual seen. Once the solve has ended, it is the answer."""

    start: Point
    best: Point
    stage: sequence.State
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
    """The state before the first call."""
    space, x, count = problem.space, problem.x0, jnp.int32(0)
    aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.objective.aux_at, x))
    point = Point(x, vectors.zeros_like(x), aux, space.scalar(jnp.inf))
    state = State(
        start=point,
        best=point,
        stage=sequence.init(problem, point),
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
    """Where to call F next. This is the one place that keeps calls within the bounds."""
    trial, check = sequence.propose(problem, state.stage), state.check
    x = update_if(check.active, lambda _, check: rounding.propose(problem, check), trial.x, check)
    if problem.box is not None:  # NaN would not be clipped
        x = blockwise(lambda v, old: jnp.where(jnp.isnan(v), old, v), x, state.stage.iterate.x)
    return trial._replace(x=problem.inside(x))


def advance(problem: Problem, state: State, trial: Trial, response: Response) -> State:
    """Take in the call at `trial`."""
    space, last = problem.space, state.stage.iterate
    first, checking = state.calls == 0, state.check.active
    length = tolerance.length(problem, response.f)
    length = jnp.where(jnp.isfinite(space.max_norm(trial.x)), length, jnp.nan)
    new = Point(trial.x, response.f, response.aux, length)
    start, exact = choose(first, new, state.start), (length == 0) & ~checking
    best = choose(first, new, _keep(state.best, new))

    call = Call(new, trial.tangent, response.image)
    stage, report = sequence.update(problem, state.stage, call, wanted=~checking)
    check, passed = update_if(
        checking,
        lambda carry, *points: rounding.update(problem, carry[0], *points),
        (state.check, checking),
        new,
        start,
    )
    plan, check = update_if(
        schedule.is_concerned(report, new) & ~checking,
        lambda carry, *operands: schedule.update(problem, carry[0], *operands),
        (state.schedule, check),
        *(report, last, new, best, start),
    )
    stage = stage._replace(ended=stage.ended | exact)
    stage, exhausted = sequence.move_on(problem, stage, ~check.active, start, best)

    norm = tolerance.norm(problem, new.f)
    solved, best = _verdict(problem, best, new, check.point, passed)
    stepped = report.accepted | (solved & ~first & (problem.limits.tol is not None))
    nit, calls = state.nit + stepped.astype(jnp.int32), state.calls + 1
    entry = History(norm, norm, space.length(vectors.subtract(new.x, last.x)))
    history = observers.record(state.history, nit, entry, stepped | first, stepped)
    stop = observers.call_back(problem, _as_outcome(new, state.status, nit, calls), stepped)
    spent = ~jnp.asarray(problem.limits.leaves(calls, 1))
    status = vectors.first_of(
        (solved, Status.CONVERGED),
        (passed, Status.PRECISION_LOSS),
        (first & ~jnp.isfinite(length), Status.NON_FINITE),
        (stop, Status.STOPPED),
        (exhausted, Status.STALLED),
        ((nit >= problem.limits.maxiter) & ~check.active, Status.MAX_ITERATIONS),
        (spent, Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )
    state = State(start, best, stage, check, plan, status, nit, calls, history)
    return manual_axes.vary(state, space.lanes)


def _keep(best: Point, new: Point) -> Point:
    """The gate for iterates: whatever proposed a point, only a smaller true residual keeps it.

    NaN and inf are never smaller. An exact zero may be underflow, so it waits for its verdict.
    """
    return choose((new.norm > 0) & (new.norm < best.norm), new, best)


def _verdict(
    problem: Problem, best: Point, new: Point, checked: Point, passed: Scalar
) -> tuple[Scalar, Point]:
    """The gate for success: whether a point is shown to be a root, and the answer so far.

    A root displaces `best` even if its residual is larger, as it is then within `tol` or rounding.
    """
    if (tol := problem.limits.tol) is None:
        return passed, choose(passed, checked, best)
    within = jnp.isfinite(new.norm) & (tolerance.norm(problem, new.f) <= tol)
    return within, choose(within, new, best)


def outcome(problem: Problem, state: State) -> Outcome:
    """The answer, with which the history ends."""
    norm, no = tolerance.norm(problem, state.best.f), jnp.asarray(False)
    history = observers.record(state.history, state.nit, History(norm, norm, norm), ~no, no)
    return _as_outcome(state.best, state.status, state.nit, state.calls)._replace(history=history)


def _as_outcome(point: Point, status: Scalar, nit: Scalar, calls: Scalar) -> Outcome:
    value = jnp.full_like(point.norm, jnp.nan)
    return Outcome(point.x, value, point.f, point.aux, status, nit, jnp.zeros_like(calls), calls)
