"""The default root finder: spectral steps while they gain, then Newton steps by differences.

Conjugate gradients need F to be monotone; this needs nothing of F. It shares their flat loop of
one call a pass. Each phase's function returns the state that would follow if it were the phase.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.objective import Evaluation
from cgjax.core.result import History
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, choose
from cgjax.engine import gcr, observers, precision, stopping
from cgjax.engine.problem import Outcome, Problem

SPECTRAL_PATIENCE = 8  # spectral steps without a 20% gain
NEWTON_PATIENCE = 10  # Newton steps without a 1% gain
REACH = 2.0  # the longest step, as a multiple of ‖x‖: saturating fields ask for huge ones
FORCING = 0.1  # the loosest relative residual of a linear solve
CRAWL = 3  # after this many Newton steps that gain under 10%, one is taken unchecked
MAX_CUTS = 20


class Phase(enum.IntEnum):
    """What the next call is for."""

    START = 0
    SPECTRAL = 1  # x − σF, with σ from the last step and no line search
    PRODUCT = 2  # a difference quotient for the linear solve
    BACKTRACK = 3  # a trial along the Newton step
    RESTART = 4  # x0 again, for Newton steps alone


class Point(NamedTuple):
    """An evaluated point, with the Euclidean norm of its residual."""

    x: Vector
    f: Vector
    aux: PyTree
    norm: Scalar


class Course(NamedTuple):
    """The part of the state that each phase has its own say on. Trials are x + step·v."""

    point: Point
    v: Vector
    step: Scalar
    phase: Scalar
    stepped: Scalar
    mark: Scalar  # the residual at the last real gain
    idle: Scalar
    crawl: Scalar
    cuts: Scalar
    forcing: Scalar
    trouble: Scalar  # a status, if this course has ended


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
    by_product, linear = _product(problem, old, state.linear, new, change, typical, multiplying)
    course = _start(old, new, typical)
    for phase, candidate in (
        (Phase.SPECTRAL, _spectral(space, old, new, best, change, typical)),
        (Phase.PRODUCT, by_product),
        (Phase.BACKTRACK, _backtrack(space, old, state.linear, new)),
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
        converged |= precision.examine(problem, state.checking, best[:2], new[:2], stuck).stationary
    solvent = jnp.asarray(stopping.can_afford(problem, njev, njev, 1))
    status = stopping.first_of(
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


def _start(course: Course, new: Point, typical: Scalar) -> Course:
    """The first step is short, as not even the sign of the field is known."""
    again = course.phase == Phase.RESTART.value
    zero = jnp.zeros_like(course.idle)
    return course._replace(
        point=new,
        v=vectors.scale(-1 / new.norm, new.f),
        step=1e-3 * typical,
        phase=stopping.first_of((again, Phase.PRODUCT), otherwise=Phase.SPECTRAL),
        stepped=jnp.asarray(False),
        mark=new.norm,
        idle=zero,
        crawl=zero,
        forcing=jnp.full_like(course.forcing, FORCING),
    )


def _spectral(
    space: Space, course: Course, new: Point, best: Point, change: Vector, typical: Scalar
) -> Course:
    """σ = sign(sᵀy)·‖s‖/‖y‖, which suits rising and falling fields alike."""
    gained = new.norm < 0.8 * course.mark
    idle = jnp.where(gained, 0, course.idle + 1)
    change_norm = space.length(change)
    sign = jnp.copysign(jnp.ones_like(new.norm), space.dot(course.v, change))
    longest = REACH * jnp.maximum(space.length(new.x), typical)
    onward = course._replace(
        point=new,
        v=vectors.scale(-sign / new.norm, new.f),
        step=jnp.minimum(course.step * (new.norm / change_norm), longest),
        stepped=jnp.asarray(True),
        mark=jnp.where(gained, new.norm, course.mark),
        idle=idle,
    )
    to_newton = course._replace(
        point=best,
        phase=jnp.int32(Phase.PRODUCT),
        stepped=jnp.asarray(False),
        mark=best.norm,
        idle=jnp.zeros_like(idle),
    )
    sound = (idle <= SPECTRAL_PATIENCE) & (change_norm > 0) & jnp.isfinite(change_norm)
    return choose(sound, onward, to_newton)


def _product(
    problem: Problem,
    course: Course,
    linear: gcr.Solve,
    new: Point,
    change: Vector,
    typical: Scalar,
    active: Scalar,
) -> tuple[Course, gcr.Solve]:
    """One step of the linear solve for the Newton step."""
    space, point, step = problem.space, course.point, course.step
    course = course._replace(stepped=jnp.asarray(False))
    opening = linear.products == 0
    drowned = opening & (space.length(change) < 100 * space.eps * point.norm)
    drowned &= jnp.abs(step) < typical / space.eps
    off_domain = opening & ~jnp.isfinite(new.norm) & (step > 0)
    usable = active & ~drowned & ~off_domain
    extended = gcr.extend(space, linear, vectors.scale(1 / step, change), usable)
    linear = choose(usable, extended, linear._replace(p=extended.p, q=extended.q))

    forcing = course.forcing
    if problem.limits.tol is not None:  # solving beyond `tol` would be waste
        norm = stopping.gradient_norm(problem, point.x, point.f)
        forcing = jnp.maximum(forcing, 0.5 * problem.limits.tol / norm)
    length = space.length(linear.d)
    size = jnp.maximum(jnp.maximum(space.length(point.x), typical), jnp.abs(step))
    solved = course._replace(
        v=linear.d,
        step=jnp.minimum(1, REACH * size / length),
        phase=jnp.int32(Phase.BACKTRACK),
        cuts=jnp.zeros_like(course.cuts),
        trouble=stopping.first_of(
            ((length > 0) & jnp.isfinite(length), Status.RUNNING), otherwise=Status.STALLED
        ),
    )
    ended = linear.exhausted | (linear.r_norm <= forcing * point.norm)
    onward = choose(ended, solved, course._replace(v=linear.v))
    return choose(
        usable, onward, course._replace(step=jnp.where(drowned, 100 * step, -step))
    ), linear


def _backtrack(space: Space, course: Course, linear: gcr.Solve, new: Point) -> Course:
    """Accept a residual that is no larger, which crosses plateaus, or cut the step."""
    point, step = course.point, course.step
    ratio, linear_ratio = new.norm / point.norm, linear.r_norm / point.norm
    unchecked = (course.crawl >= CRAWL) | (course.cuts >= MAX_CUTS)  # leaves curved valleys
    held_back = (step < 1) & (course.cuts == 0) & (ratio < 1)  # by REACH alone
    gained = new.norm < 0.99 * course.mark
    idle = jnp.where(gained, 0, jnp.where(held_back, course.idle, course.idle + 1))
    taken = course._replace(
        point=new,
        phase=jnp.int32(Phase.PRODUCT),
        stepped=jnp.asarray(True),
        mark=jnp.where(gained, new.norm, course.mark),
        idle=idle,
        crawl=jnp.where((ratio > 0.9) & ~unchecked & ~held_back, course.crawl + 1, 0),
        forcing=jnp.clip(0.9 * ratio**2, space.eps**0.5, FORCING),  # Eisenstat and Walker's rule
    )
    fall = step * (1 - linear_ratio**2)
    parabola = fall / (ratio**2 - 1 + 2 * fall)
    cut = course._replace(
        step=step * jnp.where(jnp.isfinite(parabola), jnp.clip(parabola, 0.1, 0.5), 0.1),
        stepped=jnp.asarray(False),
        cuts=course.cuts + 1,
    )
    after = choose((ratio <= 1) | (unchecked & jnp.isfinite(ratio)), taken, cut)
    at_rounding = space.length(course.v) <= 100 * space.eps * space.length(point.x)
    trouble = stopping.first_of(
        (at_rounding & (linear_ratio <= 0.5) & (ratio > 0.9), Status.PRECISION_LOSS),
        ((after.idle >= NEWTON_PATIENCE) | (after.cuts > MAX_CUTS), Status.STALLED),
        otherwise=Status.RUNNING,
    )
    return after._replace(trouble=trouble)
