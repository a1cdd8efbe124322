"""The default root finder: spectral steps while they gain, then Newton steps by differences.

Conjugate gradients need F to be monotone; this needs nothing of F. It shares their flat loop of
one call a pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, observers, vectors
from cgjax.core.objective import Evaluation
from cgjax.core.problem import Outcome, Problem
from cgjax.core.result import History
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.linalg import gcr
from cgjax.roots import newton_phases
from cgjax.roots import newton_precision as precision
from cgjax.roots import newton_stopping as stopping
from cgjax.roots.newton_phases import FORCING, Course, Phase, Point


class State(NamedTuple):
    """While `checking`, the course waits for a test of working precision at the best point."""

    trial: Vector
    course: Course
    linear: gcr.Solve
    best: Point
    first_norm: Scalar
    restarted: Scalar
    checking: Scalar
    checks: precision.Checks | None
    status: Scalar
    nit: Scalar
    njev: Scalar
    history: History | None


def init(problem: Problem) -> State:
    """The state before the first call."""
    space, x = problem.space, problem.x0
    inf, count, no = space.scalar(jnp.inf), jnp.int32(0), jnp.asarray(False)
    running, zero = jnp.int32(Status.RUNNING), vectors.zeros_like(x)
    aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.objective.aux_at, x))
    point = Point(x, zero, aux, inf)
    forcing, phase = space.scalar(FORCING), jnp.int32(Phase.START)
    course = Course(point, zero, inf, phase, no, inf, count, count, count, forcing, running)
    rows = vectors.stacked_zeros(gcr.default_slots(space.size), x)
    linear = gcr.start(zero, inf, rows, rows)
    history = observers.empty_history(problem)
    state = State(
        x,
        course,
        linear,
        point,
        inf,
        no,
        no,
        precision.no_checks(problem),
        running,
        count,
        count,
        history,
    )
    return manual_axes.vary(state, space.lanes)


def is_done(state: State) -> Scalar:
    """Whether the solve has ended."""
    return (state.status != Status.RUNNING.value) & ~state.checking


def glance(state: State) -> tuple[Scalar, Scalar]:
    """No value, and the residual's norm, for a progress bar."""
    return jnp.full_like(state.best.norm, jnp.nan), state.best.norm


def outcome(problem: Problem, state: State) -> Outcome:
    """The best point, or the one at which the callback stopped."""
    point = choose(state.status == Status.STOPPED.value, state.course.point, state.best)
    norm = stopping.gradient_norm(problem, point.x, point.f)
    no = jnp.asarray(False)
    history = observers.record(state.history, state.nit, History(norm, norm, norm), ~no, no)
    return _as_outcome(point, state.status, state.nit, state.njev)._replace(history=history)


def advance(problem: Problem, state: State, evaluation: Evaluation) -> State:
    """Take in the residual at `state.trial`."""
    space, old = problem.space, state.course
    new = Point(state.trial, evaluation.g, evaluation.aux, space.length(evaluation.g))
    first = state.njev == 0
    finite = jnp.isfinite(new.norm) & jnp.isfinite(space.max_norm(new.x))
    norm = stopping.gradient_norm(problem, new.x, new.f)
    converged = finite & stopping.meets_tolerance(problem, norm, norm)
    better = finite & (new.norm < state.best.norm) & ~state.checking
    best = choose(first | converged | better, new, state.best)

    typical = space.length(problem.x0)
    typical = jnp.where(typical > 0, typical, space.size**0.5)
    change = vectors.subtract(new.f, old.point.f)
    multiplying = (old.phase == Phase.PRODUCT.value) & ~state.checking
    by_product, linear = newton_phases.product(
        problem, old, state.linear, new, change, typical, multiplying
    )
    course = newton_phases.start(old, new, typical)
    for phase, candidate in (
        (Phase.SPECTRAL, newton_phases.spectral(space, old, new, best, change, typical)),
        (Phase.PRODUCT, by_product),
        (Phase.BACKTRACK, newton_phases.backtrack(space, old, state.linear, new)),
    ):
        course = choose(old.phase == phase.value, candidate, course)
    course = choose(state.checking, old._replace(stepped=jnp.asarray(False)), course)

    # A Newton step begins wherever another phase hands over to the products.
    begins = (course.phase == Phase.PRODUCT.value) & (old.phase != Phase.PRODUCT.value)
    downhill = vectors.scale(-1.0, course.point.f)
    linear = choose(begins, gcr.start(downhill, course.point.norm, linear.p, linear.q), linear)
    difference = space.eps**0.5 * jnp.maximum(space.length(course.point.x), typical)
    course = choose(begins, course._replace(v=linear.v, step=difference), course)

    # The spectral steps may have led into a bad basin, so a stall gets one more try without them.
    restart = (course.trouble == Status.STALLED.value) & ~state.restarted
    again = course._replace(phase=jnp.int32(Phase.RESTART), trouble=jnp.int32(Status.RUNNING))
    course = choose(restart, again, course)

    stepped = course.stepped | (converged & ~first)
    nit, njev = state.nit + stepped.astype(jnp.int32), state.njev + 1
    seen = _as_outcome(new, state.status, nit, njev)
    step_size = space.length(vectors.subtract(new.x, old.point.x))
    history = observers.record(
        state.history, nit, History(norm, norm, step_size), stepped | first, stepped
    )
    if problem.limits.tol is None:
        # The looser test is for a residual that has fallen far and then stuck.
        stuck = (state.status != Status.RUNNING.value) & (best.norm < 1e-3 * state.first_norm)
        converged |= precision.examine(
            problem, state.checking, best[:2], new[:2], stuck, state.first_norm
        ).stationary
    solvent = jnp.asarray(stopping.can_afford(problem, njev, njev, 1))
    status = vectors.first_of(
        (converged, Status.CONVERGED),
        (state.status != Status.RUNNING.value, state.status),
        (first & ~finite, Status.NON_FINITE),
        (observers.call_back(problem, seen, stepped), Status.STOPPED),
        (nit >= problem.limits.maxiter, Status.MAX_ITERATIONS),
        (~solvent, Status.MAX_EVALUATIONS),
        otherwise=course.trouble,
    )
    trial = vectors.add_scaled(course.point.x, course.step, course.v)
    state = State(
        trial=choose(course.phase == Phase.RESTART.value, problem.x0, trial),
        course=course,
        linear=linear,
        best=best,
        first_norm=jnp.where(first, new.norm, state.first_norm),
        restarted=state.restarted | restart,
        checking=state.checking,
        checks=state.checks and state.checks.after(state.checking, nit),
        status=status,
        nit=nit,
        njev=njev,
        history=history,
    )
    if problem.limits.tol is None:
        state = _plan_check(problem, state, solvent)
    return manual_axes.vary(state, space.lanes)


def _as_outcome(point: Point, status: Scalar, nit: Scalar, calls: Scalar) -> Outcome:
    value = jnp.full_like(point.norm, jnp.nan)
    return Outcome(point.x, value, point.f, point.aux, status, nit, jnp.zeros_like(calls), calls)


def _plan_check(problem: Problem, state: State, solvent: Scalar) -> State:
    """Turn the next call into a test of working precision, if steps are tiny or have given out."""
    space, course, status = problem.space, state.course, state.status
    x0_max = space.max_norm(problem.x0)
    stepping = (course.phase == Phase.SPECTRAL.value) | (course.phase == Phase.BACKTRACK.value)
    length = jnp.abs(course.step) * space.length(course.v)
    assert state.checks is not None
    due = stepping & (course.cuts == 0) & (state.nit >= state.checks.earliest)
    due &= precision.is_tiny(space, length, course.point.x, x0_max)
    stuck = (status == Status.STALLED.value) | (status == Status.PRECISION_LOSS.value)
    checking = solvent & ~state.checking & jnp.where(status == Status.RUNNING.value, due, stuck)
    near = precision.nearby(problem, state.best.x, x0_max, stuck, state.checks.made)
    return state._replace(trial=choose(checking, near, state.trial), checking=checking)
