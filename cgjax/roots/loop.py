"""The root finder's loop. Each pass calls F once, for the present stage or for a check.

Whenever the steps suggest that only rounding is left of the residual, the stage waits while that
is checked. The stages only propose points. `_keep` alone decides which point is the answer, and
`_verdict` alone whether it is a root.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, observers, vectors
from cgjax.core.branching import update_if
from cgjax.core.driver import Driver, Progress
from cgjax.core.problem import RootOutcome, RootProblem
from cgjax.core.requests import request
from cgjax.core.result import History
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.implicit import derivatives
from cgjax.roots import rounding, schedule, stages
from cgjax.roots.protocol import Call, Point, Trial
from cgjax.roots.rounding import Check
from cgjax.roots.schedule import Schedule
from cgjax.xla import lanes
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


class RootLoop(NamedTuple):
    """The `Loop` of the root finder."""

    problem: RootProblem

    def init(self) -> RootState:
        problem, x, count = self.problem, self.problem.x0, jnp.int32(0)
        aux = jax.eval_shape(lambda x: problem.residual.evaluate(x)[1], x)
        aux = jax.tree.map(jnp.zeros_like, aux)
        point = Point(x, vectors.zeros_like(x), aux, problem.space.scalar(jnp.inf))
        state = RootState(
            start=point,
            best=point,
            stage=stages.init(problem, point),
            check=rounding.idle(problem, point),
            schedule=Schedule(futile=count, checks=count, wait=count),
            status=jnp.int32(Status.RUNNING),
            nit=count,
            calls=count,
            history=observers.empty_history(problem),
        )
        return manual_axes.vary(state, problem.space.separate_axes)

    def one_pass(self, state: RootState) -> RootState:
        running = _progress(state).is_going
        problem = observers.only_where(running, self.problem)
        trial = with_few_kernels(functools.partial(propose, problem), state)
        call = _evaluate(problem, trial)
        advanced = with_few_kernels(functools.partial(advance, problem), state, call)
        return choose(lanes.own_lane(running), advanced, state)

    def outcome(self, state: RootState) -> RootOutcome:
        """The answer. Its norm replaces that in the last entry of the history."""
        norm, no = self.problem.norm(state.best.residual), jnp.asarray(False)
        history = observers.record(
            state.history, state.nit, History(norm, norm, norm, state.calls), ~no, no
        )
        x, residual, aux, _ = state.best
        return RootOutcome(x, residual, aux, state.status, state.nit, state.calls, history)

    def sample(self) -> Call:
        x0 = self.problem.x0
        return _evaluate(self.problem, Trial(x0, x0 if self.problem.residual.forward else None))


def solve(problem: RootProblem) -> RootOutcome:
    """Solve to the end. Derivatives come from the implicit function theorem, not the loop."""
    inside = dataclasses.replace(problem, x0=problem.inside(problem.x0))
    reached = Driver(RootLoop, _progress).solve(inside, tries_kernel=stages.is_dense(problem))
    return derivatives.attach_to_root(problem, reached)


def _progress(state: RootState) -> Progress:
    norm, is_going = state.best.norm, state.status == Status.RUNNING.value
    return Progress(is_going, state.nit, value=jnp.full_like(norm, jnp.nan), norm=norm)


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


def _evaluate(problem: RootProblem, trial: Trial) -> Call:
    (x, tangent), evaluate = trial, problem.residual.evaluate
    if tangent is None:
        (residual, aux), image = evaluate(x), None
    else:
        residual, image, aux = request(_with_product, evaluate, x, tangent)
    # F may be finite at an x that is not, and such a point must never be the answer.
    is_finite = jnp.isfinite(problem.space.max_norm(x))
    norm = jnp.where(is_finite, problem.space.length(residual), jnp.nan)
    return Call(Point(x, residual, aux, norm), tangent, image)


def _with_product(evaluate: Callable[[Vector], Any], x: Vector, tangent: Vector) -> Any:
    return jax.jvp(lambda x: evaluate(x), (x,), (tangent,), has_aux=True)


def advance(problem: RootProblem, state: RootState, call: Call) -> RootState:
    """Take in the call at the point that was proposed."""
    space, last, new = problem.space, state.stage.iterate, call.point
    first, checking = state.calls == 0, state.check.active
    start, exact = choose(first, new, state.start), (new.norm == 0) & ~checking
    best = choose(first, new, _keep(state.best, new))

    stage, report = stages.update(problem, state.stage, call, wanted=~checking)
    check, finding = update_if(
        checking,
        lambda carry, *points: rounding.update(problem, carry[0], *points),
        (state.check, jnp.int32(Status.RUNNING)),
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
    solved, best = _verdict(problem, best, new, check.point, finding)
    # Any call may meet `tol`, even one for a difference, and the move to it counts as a step.
    stepped = report.accepted | (solved & ~first & (problem.limits.tol is not None))
    nit, calls = state.nit + stepped.astype(jnp.int32), state.calls + 1
    entry = History(norm, norm, space.length(vectors.subtract(new.x, last.x)), calls)
    history = observers.record(state.history, nit, entry, stepped | first, stepped)
    shown = RootOutcome(new.x, new.residual, new.aux, state.status, nit, calls)
    stop = observers.call_back(problem, shown, stepped)
    spent = ~jnp.asarray(problem.limits.has_room_for(calls, 1))
    status = vectors.first_of(
        (solved, Status.CONVERGED),
        # Only rounding is left of the residual, and yet it is above `tol` or hides an error of x.
        (finding != Status.RUNNING.value, Status.PRECISION_LOSS),
        (first & ~jnp.isfinite(new.norm), Status.NON_FINITE),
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
    problem: RootProblem, best: Point, new: Point, checked: Point, finding: Scalar
) -> tuple[Scalar, Point]:
    """The gate for success: whether a point is shown to be a root, and the answer so far.

    A root displaces `best` even if its residual is larger, as it is then within `tol` or rounding.
    """
    if (tol := problem.limits.tol) is None:
        passed = finding == Status.CONVERGED.value
        return passed, choose(passed, checked, best)
    within = jnp.isfinite(new.norm) & (problem.norm(new.residual) <= tol)
    return within, choose(within, new, best)
