"""The phases of the default root finder. Each gives the course that would follow from it."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, choose
from cgjax.linalg import gcr
from cgjax.roots import newton_stopping as stopping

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


def start(course: Course, new: Point, typical: Scalar) -> Course:
    """The first step is short, as not even the sign of the field is known."""
    again = course.phase == Phase.RESTART.value
    zero = jnp.zeros_like(course.idle)
    return course._replace(
        point=new,
        v=vectors.scale(-1 / new.norm, new.f),
        step=1e-3 * typical,
        phase=vectors.first_of((again, Phase.PRODUCT), otherwise=Phase.SPECTRAL),
        stepped=jnp.asarray(False),
        mark=new.norm,
        idle=zero,
        crawl=zero,
        forcing=jnp.full_like(course.forcing, FORCING),
    )


def spectral(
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


def product(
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
        trouble=vectors.first_of(
            ((length > 0) & jnp.isfinite(length), Status.RUNNING), otherwise=Status.STALLED
        ),
    )
    ended = linear.exhausted | (linear.r_norm <= forcing * point.norm)
    onward = choose(ended, solved, course._replace(v=linear.v))
    return choose(
        usable, onward, course._replace(step=jnp.where(drowned, 100 * step, -step))
    ), linear


def backtrack(space: Space, course: Course, linear: gcr.Solve, new: Point) -> Course:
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
    trouble = vectors.first_of(
        (at_rounding & (linear_ratio <= 0.5) & (ratio > 0.9), Status.PRECISION_LOSS),
        ((after.idle >= NEWTON_PATIENCE) | (after.cuts > MAX_CUTS), Status.STALLED),
        otherwise=Status.RUNNING,
    )
    return after._replace(trouble=trouble)
