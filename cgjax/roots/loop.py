"""The root finder's loop. Each pass calls F once, for the present stage or for a check.

Whenever the steps suggest that only rounding is left of the residual, the stage waits while that
is checked. The stages only propose points. `_keep` alone decides which point is the answer, and
`_verdict` alone whether it is a root.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, observers, vectors
from cgjax.core.branching import update_if
from cgjax.core.observers import Bar
from cgjax.core.problem import RootOutcome, RootProblem
from cgjax.core.result import History
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, blockwise, choose
from cgjax.implicit import derivatives
from cgjax.roots import rounding, schedule, stages
from cgjax.roots.protocol import Call, Point, Trial
from cgjax.roots.rounding import Check
from cgjax.roots.schedule import Schedule
from cgjax.xla import one_kernel
from cgjax.xla.kernels import with_few_kernels


class RootState(NamedTuple):
    """What one pass of the root finder hands to the next.

    Attributes:
        start: x0 with its residual.
        best: The point with the least residual so far. Once the solve has ended, it is the answer.
        stage: The present stage, with its iterate.
        check: The check against rounding, which is idle in most passes.
        schedule: The counts that decide when the next check is due.
        status: A `Status`, as an integer.
        nit: The number of steps taken.
        calls: The number of calls of F.
        history: The record of the steps, if the user asked for one.
    """

    start: Point
    best: Point
    stage: stages.SequenceState
    check: Check
    schedule: Schedule
    status: Scalar
    nit: Scalar
    calls: Scalar
    history: History | None


class Response(NamedTuple):
    """What F gives for a trial. `image` is J times its tangent, if it has one."""

    residual: Vector
    image: Vector | None
    aux: PyTree


def init(problem: RootProblem) -> RootState:
    """The state before the first call."""
    space, x, count = problem.space, problem.x0, jnp.int32(0)
    aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda x: problem.residual.evaluate(x)[1], x))
    point = Point(x, vectors.zeros_like(x), aux, space.scalar(jnp.inf))
    state = RootState(
        start=point,
        best=point,
        stage=stages.init(problem, point),
        check=rounding.idle(problem, point),
        schedule=Schedule(count, count, count),
        status=jnp.int32(Status.RUNNING),
        nit=count,
        calls=count,
        history=observers.empty_history(problem),
    )
    return manual_axes.vary(state, space.separate_axes)


def is_running(state: RootState) -> Scalar:
    """Whether the solve needs another pass."""
    return state.status == Status.RUNNING.value


def propose(problem: RootProblem, state: RootState) -> Trial:
    """Where to call F next. This is the one place that keeps calls within the bounds."""
    trial, check = stages.propose(problem, state.stage), state.check
    x = update_if(
        check.active,
        lambda _, check: rounding.propose(problem, check),
        trial.x,
        check,
        in_place=True,
    )
    # Clipping would leave NaN as it is, so the iterate's entry takes its place.
    if problem.box is not None:
        x = blockwise(lambda v, old: jnp.where(jnp.isnan(v), old, v), x, state.stage.iterate.x)
    return trial._replace(x=problem.inside(x))


def advance(problem: RootProblem, state: RootState, trial: Trial, response: Response) -> RootState:
    """Take in the call at `trial`."""
    space, last = problem.space, state.stage.iterate
    first, checking = state.calls == 0, state.check.active
    length = problem.space.length(response.residual)
    # F may be finite at an x that is not, and such a point must never be the answer.
    length = jnp.where(jnp.isfinite(space.max_norm(trial.x)), length, jnp.nan)
    new = Point(trial.x, response.residual, response.aux, length)
    start, exact = choose(first, new, state.start), (length == 0) & ~checking
    best = choose(first, new, _keep(state.best, new))

    call = Call(new, trial.tangent, response.image)
    stage, report = stages.update(problem, state.stage, call, wanted=~checking)
    check, passed = update_if(
        checking,
        lambda carry, *points: rounding.update(problem, carry[0], *points),
        (state.check, checking),
        new,
        start,
        in_place=True,
    )
    plan, check = update_if(
        schedule.needs_update(report, new) & ~checking,
        lambda carry, *operands: schedule.update(problem, carry[0], *operands),
        (state.schedule, check),
        *(report, last, new, best, start),
        in_place=True,
    )
    # No method can step from a zero residual. If its check fails, the next stage takes over.
    stage = stage._replace(ended=stage.ended | exact)
    stage, exhausted = stages.move_on(problem, stage, ~check.active, start, best)

    norm = problem.norm(new.residual)
    solved, best = _verdict(problem, best, new, check.point, passed)
    # Any call may meet `tol`, even one for a difference, and the move to it counts as a step.
    stepped = report.accepted | (solved & ~first & (problem.limits.tol is not None))
    nit, calls = state.nit + stepped.astype(jnp.int32), state.calls + 1
    entry = History(norm, norm, space.length(vectors.subtract(new.x, last.x)))
    history = observers.record(state.history, nit, entry, stepped | first, stepped)
    shown = RootOutcome(new.x, new.residual, new.aux, state.status, nit, calls)
    stop = observers.call_back(problem, shown, stepped)
    spent = ~jnp.asarray(problem.limits.has_room_for(calls, 1))
    status = vectors.first_of(
        (solved, Status.CONVERGED),
        # Only rounding is left of the residual, and yet it is above `tol`.
        (passed, Status.PRECISION_LOSS),
        (first & ~jnp.isfinite(length), Status.NON_FINITE),
        (stop, Status.STOPPED),
        (exhausted, Status.STALLED),
        ((nit >= problem.limits.maxiter) & ~check.active, Status.MAX_ITERATIONS),
        (spent, Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )
    state = RootState(start, best, stage, check, plan, status, nit, calls, history)
    return manual_axes.vary(state, space.separate_axes)


def _keep(best: Point, new: Point) -> Point:
    """The gate for iterates: whatever proposed a point, only a smaller true residual keeps it.

    NaN and inf are never smaller. An exact zero may be underflow, so it waits for its verdict.
    """
    return choose((new.norm > 0) & (new.norm < best.norm), new, best)


def _verdict(
    problem: RootProblem, best: Point, new: Point, checked: Point, passed: Scalar
) -> tuple[Scalar, Point]:
    """The gate for success: whether a point is shown to be a root, and the answer so far.

    A root displaces `best` even if its residual is larger, as it is then within `tol` or rounding.
    """
    if (tol := problem.limits.tol) is None:
        return passed, choose(passed, checked, best)
    within = jnp.isfinite(new.norm) & (problem.norm(new.residual) <= tol)
    return within, choose(within, new, best)


def outcome(problem: RootProblem, state: RootState) -> RootOutcome:
    """The answer. Its norm replaces that in the last entry of the history."""
    norm, no = problem.norm(state.best.residual), jnp.asarray(False)
    history = observers.record(state.history, state.nit, History(norm, norm, norm), ~no, no)
    x, residual, aux, _ = state.best
    return RootOutcome(x, residual, aux, state.status, state.nit, state.calls, history)


def _evaluate(problem: RootProblem, trial: Trial) -> Response:
    if trial.tangent is None:
        residual, aux = problem.residual.evaluate(trial.x)
        return Response(residual, None, aux)
    evaluate = problem.residual.evaluate
    return Response(*jax.jvp(lambda x: evaluate(x), (trial.x,), (trial.tangent,), has_aux=True))


def solve(problem: RootProblem) -> RootOutcome:
    """Solve to the end. Derivatives come from the implicit function theorem, not the loop."""
    frozen = jax.lax.stop_gradient(dataclasses.replace(problem, x0=problem.inside(problem.x0)))
    kernel = one_kernel.trace(_run_to_end, _sample, frozen) if stages.is_dense(problem) else None
    reached = _run_to_end(frozen) if kernel is None else kernel.call(frozen)
    return derivatives.attach_to_root(problem, reached)


def _sample(problem: RootProblem) -> Response:
    return _evaluate(problem, Trial(problem.x0, problem.x0 if problem.residual.forward else None))


def _run_to_end(problem: RootProblem) -> RootOutcome:
    bar = Bar("steps") if problem.settings.progress else None

    def one_pass(state: RootState) -> RootState:
        own = observers.only_where(is_running(state), problem)
        trial = with_few_kernels(functools.partial(propose, own), state)
        response = _evaluate(own, trial)
        state = with_few_kernels(functools.partial(advance, own), state, trial, response)
        if bar is not None:
            bar.show(state.nit, jnp.full_like(state.best.norm, jnp.nan), state.best.norm)
        return state

    reached = outcome(problem, jax.lax.while_loop(is_running, one_pass, init(problem)))
    if bar is not None:
        bar.close(reached.nit)
    return reached
