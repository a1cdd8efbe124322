"""Whether rounding accounts for the residual at a point, equation by equation.

F is called along a ray, at x + p, ..., x + 4p for a small random p. The differences of each row
give its slope, its curvature and its noise. So the test needs no scale for F, and no comparison
with a start that may have been absurdly far off.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, magnitudes
from cgjax.linalg.probing import random_vector
from cgjax.roots import plateau
from cgjax.roots.protocol import Point

RAY = 4  # calls
SMOOTH = 0.03  # a difference, over the one of the order below, in a row that a polynomial fits
NOISE = 4.0  # the residual that is put down to noise, over the third difference
RAYS_IF_STUCK = 4  # that may explain nothing more, as any one can miss a row by chance
LOWER_FLOOR = 0.03  # from the third floored ray on, as the first two may have crossed a kink


class Phase(enum.IntEnum):
    """What the next call is for."""

    IDLE = 0
    ZEROS = 1  # x, with zero for the unknowns that tend to it
    RAY = 2
    PLATEAU = 3


class Check(NamedTuple):
    """A test of `point` in progress."""

    phase: Scalar
    point: Point
    stuck: Scalar  # Newton steps no longer gain, so noise is a fair excuse
    vanishing: Vector  # marks unknowns
    unexplained: Vector  # marks rows
    remaining: Scalar  # of them, when this ray began
    second: Vector  # differences, as far as they are summed
    third: Vector
    calls: Scalar  # along all rays
    misses: Scalar
    plateau: plateau.Search

    @property
    def active(self) -> Scalar:
        """Whether it needs the next call."""
        return self.phase != Phase.IDLE.value


def typical_size(problem: Problem, x: Vector) -> Scalar:
    """‖x‖∞ or, where all of x is near zero, a tenth of the start's, up to 0.1."""
    start = problem.space.max_norm(problem.x0)
    least = 0.1 * jnp.where(start > 0, jnp.minimum(start, 1), 1)
    return jnp.maximum(problem.space.max_norm(x), least)


def idle(problem: Problem, point: Point) -> Check:
    """No test."""
    space, zero, count = problem.space, vectors.zeros_like(point.f), jnp.int32(0)
    marks = blockwise(lambda block: jnp.ones_like(block, bool), point.f)
    search, size = plateau.begin(space, zero), space.scalar(space.size)
    phase, stuck = jnp.int32(Phase.IDLE), jnp.asarray(False)
    return Check(phase, point, stuck, marks, marks, size, zero, zero, count, count, search)


def begin(
    problem: Problem, point: Point, vanishing: Vector, stuck: Scalar, wanted: Scalar
) -> Check:
    """Start a test, if `wanted`."""
    phase = vectors.first_of(
        (~wanted, Phase.IDLE),
        (point.norm == 0, Phase.PLATEAU),
        (_count(problem.space, vanishing) > 0, Phase.ZEROS),
        otherwise=Phase.RAY,
    )
    return idle(problem, point)._replace(phase=phase, stuck=stuck, vanishing=vanishing)


def propose(problem: Problem, check: Check) -> Vector:
    """The next point of the test."""
    space, x = problem.space, check.point.x
    ray, place = jnp.divmod(check.calls, RAY)
    # An unknown near zero is moved as far as the largest, on every other ray.
    floor = jnp.where(_has_floor(check), typical_size(problem, x), 0)
    floor *= space.scalar(LOWER_FLOOR) ** jnp.maximum(ray // 2 - 1, 0).astype(space.dtype)
    sizes = blockwise(lambda v: (abs(v) + floor.astype(abs(v).dtype)).astype(v.dtype), x)
    p = vectors.scale(_radius(space), blockwise(jnp.multiply, sizes, random_vector(space, x, ray)))
    if problem.box is not None:
        p = blockwise(_inwards, p, x, *problem.box)
    on_ray = vectors.add_scaled(x, space.scalar(place + 1), p)
    with_zeros = blockwise(lambda gone, v: jnp.where(gone, 0, v), check.vanishing, x)
    on_line = plateau.propose(problem, check.plateau, x)
    other = choose(check.phase == Phase.ZEROS.value, with_zeros, on_line)
    return choose(check.phase == Phase.RAY.value, on_ray, other)


def update(problem: Problem, check: Check, new: Point, start: Point) -> tuple[Check, Scalar]:
    """Take in a call. Also says whether the test has just been passed."""
    search, ended, genuine = plateau.update(problem, check.plateau, check.point, new, start)
    searched = check._replace(
        plateau=search, phase=vectors.first_of((ended, Phase.IDLE), otherwise=Phase.PLATEAU)
    )
    probed, explained = _take_ray(problem, check, new)
    zeros = plateau.has_new_zeros(problem, check.point, start)
    after_rays = vectors.first_of((zeros, Phase.PLATEAU), otherwise=Phase.IDLE)
    probed = probed._replace(phase=jnp.where(explained, after_rays, probed.phase))
    on_ray, on_line = check.phase == Phase.RAY.value, check.phase == Phase.PLATEAU.value
    check = choose(on_ray, probed, choose(on_line, searched, _take_zeros(problem, check, new)))
    return check, (on_ray & explained & ~zeros) | (on_line & genuine)


def _take_zeros(problem: Problem, check: Check, new: Point) -> Check:
    """A root at zero is approached without end, so zero itself is tried."""
    worse = blockwise(lambda a, b: ~(abs(a) <= 2 * abs(b)), new.f, check.point.f)
    kept = _count(problem.space, worse) == 0
    phase = vectors.first_of(
        (new.norm == 0, Phase.PLATEAU), (kept | check.stuck, Phase.RAY), otherwise=Phase.IDLE
    )
    return check._replace(point=choose(kept, new, check.point), phase=phase)


def _take_ray(problem: Problem, check: Check, new: Point) -> tuple[Check, Scalar]:
    """Also says whether every row is now explained."""
    space, place, floored = problem.space, check.calls % RAY, _has_floor(check)
    last, radius = place == RAY - 1, _radius(space)
    change = vectors.subtract(new.f, check.point.f)

    def accumulate(total: Vector, weights: list[int]) -> Vector:
        total = choose(place == 0, vectors.zeros_like(total), total)
        return vectors.add_scaled(total, space.scalar(weights)[place], change)

    second = accumulate(check.second, [-2, 1, 0, 0])
    third = accumulate(check.third, [-1, 3, -3, 1])  # without x, lest a kink there pass for noise

    def explains(f: jax.Array, first: jax.Array, second: jax.Array, third: jax.Array) -> jax.Array:
        first = vectors.times(1 / space.scalar(place + 1), first)
        linear = last & (jnp.maximum(second, third) <= SMOOTH * first)
        tame = ~check.stuck | (last & (jnp.maximum(second, third) <= first / 2))
        # A change as large as the floor may be far too large for a tiny unknown that matters.
        by_slope = (f <= space.resolution / radius * first) & jnp.where(floored, linear, tame)
        by_noise = linear & (f <= NOISE * third)
        parabola = last & ~floored & (third <= SMOOTH * second) & (second <= first)
        by_curvature = parabola & (f <= 2 * space.eps / radius**2 * second)  # a multiple root
        by_polynomial = by_slope | (check.stuck & (by_noise | by_curvature))
        return (f == 0) | (by_polynomial & jnp.isfinite(first))

    explained = blockwise(explains, *map(magnitudes, (check.point.f, change, second, third)))
    unexplained = blockwise(lambda old, now: old & ~now, check.unexplained, explained)
    count = _count(space, unexplained)
    misses = check.misses + (last & (count > check.remaining / 2)).astype(jnp.int32)
    hopeless = misses >= jnp.where(check.stuck, RAYS_IF_STUCK, 1)
    return check._replace(
        phase=vectors.first_of((hopeless, Phase.IDLE), otherwise=Phase.RAY),
        unexplained=unexplained,
        remaining=jnp.where(last, count, check.remaining),
        second=second,
        third=third,
        calls=check.calls + 1,
        misses=misses,
    ), count == 0


def _radius(space: Space) -> float:
    """The relative size of p, at which the third difference of a smooth F is only rounding."""
    return space.eps ** (1 / 3)


def _has_floor(check: Check) -> Scalar:
    return check.stuck & (check.calls // RAY % 2 == 1)


def _inwards(p: jax.Array, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    below, above = (lower - x) / RAY, (upper - x) / RAY
    turned = jnp.clip(jnp.copysign(p, above + below), below, above)
    return jnp.where((p < below) | (p > above), turned, p)


def _count(space: Space, marks: Vector) -> Scalar:
    return space.reduce([marks])[0]
