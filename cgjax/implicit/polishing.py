"""Newton's method from the point that a solve returned to the exact solution beside it.

Derivatives are taken at that solution, so a loose `tol` costs them no accuracy. Reaching it is also
the evidence that there is one: at a kink of f, or at the edge of its domain, g does not vanish
however close the steps come.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.box import Box
from cgjax.core.objective import Objective
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, magnitudes
from cgjax.implicit.active_set import ActiveSet, any_marked
from cgjax.implicit.chart import Chart
from cgjax.implicit.jacobian import Jacobian
from cgjax.linalg import damped
from cgjax.linalg.equilibration import Scaling, reciprocal, weigh
from cgjax.linalg.sampling import row_sizes

MAX_STEPS = 40  # towards a singular minimum, as that of x⁴, Newton's method converges only linearly
PATIENCE = 5  # steps in a row that may fail to halve the residual
ROUNDING = 8  # g counts as zero within this many roundings of its terms
# The noise of g is measured between points that are this fraction of the Newton step apart. They
# are so close that neither the curvature of g nor a second kink is likely to pass for noise.
SPACING = 1 / 64
NOISE_MARGIN = 48  # so large that a g which stays constant over those points counts as noise


class Polished(NamedTuple):
    """The exact solution if `found`, and otherwise the point that was returned."""

    x: Vector
    noise: Vector  # how far from zero each entry of g may be at a solution
    size: Vector  # the magnitude to which each unknown is rounded
    found: Scalar


class _State(NamedTuple):
    point: Polished
    first_residual: Vector
    first_value: Scalar
    within_tol: Scalar  # whether the returned point meets the tolerance
    least: Scalar  # the smallest scaled residual so far
    idle: Scalar  # steps since that was halved
    steps: Scalar


def accuracy(space: Space) -> float:
    """The largest estimate of a derivative's relative error that is let pass."""
    return 0.3 * space.eps**0.25


def polish(problem: Problem, chart: Chart, start: Vector) -> Polished:
    """Look for a solution that `start` is an approximation to."""
    space, symmetric = problem.space, not problem.is_root
    start_size = chart.sizes(problem, start)

    def newton_step(state: _State) -> _State:
        x, first = state.point.x, state.steps == 0
        objective, box, u = chart.local(problem, x)
        value, g, _ = objective.evaluate(u)
        value = space.scalar(0 if value is None else value)
        # Bounds only confine the search for a root.
        active = ActiveSet.at(box, u, g) if box is not None and symmetric else None
        residual = g if active is None else active.residual(g, chart.slopes_held(problem, x))
        state = state._replace(
            first_residual=choose(first, residual, state.first_residual),
            first_value=choose(first, value, state.first_value),
            within_tol=choose(first, _within_tol(problem, box, u, g, value), state.within_tol),
        )
        near = _is_near(problem, state, start, value)

        jacobian = Jacobian.at(objective, u, symmetric)
        free, size = (
            jacobian.on(active),
            blockwise(jnp.maximum, chart.sizes(problem, x), start_size),
        )
        scaling = free.scaling(space, u)
        moved = vectors.subtract(x, start)
        noise = _rounding(space, jacobian, scaling, size, moved, state.first_residual)
        step = _step(space, free, scaling, g if active is None else active.project(g), noise, near)
        target = vectors.add(u, step)
        if box is not None:
            target = _target(space, box, u, step, g if symmetric else None, scaling)
            cut_short = blockwise(jnp.not_equal, target, vectors.add(u, step))
            step = blockwise(jnp.where, cut_short, vectors.subtract(target, u), step)
        noise = vectors.add_scaled(noise, NOISE_MARGIN, _noise(objective, jacobian, box, u, step))

        unmet = _unmet(residual, noise)
        found = near & ~any_marked(space, blockwise(lambda v: v != 0, unmet))
        least = space.max_norm(weigh(scaling.rows, unmet))
        idle = jnp.where(first | (least < state.least / 2), 0, state.idle + 1)
        ended = found | ~near | (idle >= PATIENCE)
        ahead = chart.point(problem, x, target)
        return state._replace(
            point=Polished(choose(found, x, ahead), noise, size, found),
            least=jnp.where(idle == 0, least, state.least),
            idle=idle,
            steps=jnp.where(ended, MAX_STEPS, state.steps + 1),
        )

    no, zero, count = jnp.asarray(False), space.scalar(0), jnp.int32(0)
    point = Polished(start, start_size, start_size, no)
    blank = _State(point, start, zero, no, zero, count, count)
    last = jax.lax.while_loop(
        lambda state: state.steps < MAX_STEPS, newton_step, manual_axes.vary(blank, space.lanes)
    ).point
    return last._replace(x=choose(last.found, last.x, start))


def _within_tol(problem: Problem, box: Box | None, u: Vector, g: Vector, value: Scalar) -> Scalar:
    """Whether the gradient is as small as the user asked, up to a factor for its rounding."""
    tol = problem.limits.tol
    if tol is None:
        return jnp.asarray(False)
    if box is not None and not problem.is_root:
        g = box.projected_gradient(u, g)
    tol = tol * jnp.maximum(1, 1 + value) if problem.settings.relative else tol
    return problem.space.max_norm(g) <= 2 * tol


def _is_near(problem: Problem, state: _State, start: Vector, value: Scalar) -> Scalar:
    """Whether the returned point can pass for the present one, whose value is `value`."""
    space, moved = problem.space, vectors.subtract(state.point.x, start)
    distance, fall = space.max_norm(moved), state.first_value - value
    near = state.within_tol | (distance <= accuracy(space) * jnp.maximum(space.max_norm(start), 1))
    if problem.has_value:
        near |= jnp.abs(fall) < ROUNDING * space.eps * jnp.abs(value)
        # Outside its domain f is often a large constant, whose gradient is zero too.
        slope = space.dot(magnitudes(state.first_residual), magnitudes(moved))
        near &= -fall <= 2 * slope + accuracy(space) * jnp.maximum(jnp.abs(state.first_value), 1)
    return near & jnp.isfinite(distance)


def _rounding(
    space: Space,
    jacobian: Jacobian,
    scaling: Scaling,
    size: Vector,
    moved: Vector,
    first_residual: Vector,
) -> Vector:
    """What the rounding of x, and of the steps so far, leaves of each entry of g."""
    own = blockwise(lambda s, v: s.astype(v.dtype), size, moved)
    terms = _finite(row_sizes(space, jacobian.multiply, own))
    # A step is exact only relative to its largest entry, which matters for unknowns near zero.
    longest = space.max_norm(weigh(reciprocal(scaling.columns), moved))
    terms = vectors.add_scaled(terms, longest, reciprocal(scaling.rows))
    # Where the Jacobian vanishes with g, as for x⁴, only the fall of g gives a scale.
    fallen = vectors.scale(space.eps**0.75, _finite(magnitudes(first_residual)))
    return vectors.add_scaled(fallen, ROUNDING * space.eps, terms)


def _step(
    space: Space, jacobian: Jacobian, scaling: Scaling, g: Vector, noise: Vector, wanted: Scalar
) -> Vector:
    """An inexact Newton step, which is zero if g is all noise.

    Solving down into the noise would send the step far along any direction in which f is flat.
    """
    unmet = _unmet(g, noise)
    their_noise = blockwise(lambda v, n: jnp.where(v == 0, 0, n), unmet, noise)
    whole, part, floor = (space.length(weigh(scaling.rows, v)) for v in (g, unmet, their_noise))
    tolerance = jnp.maximum(space.eps ** (1 / 3) * part, floor / ROUNDING) / whole
    downhill = choose(wanted & (part > 0), vectors.scale(-1.0, g), vectors.zeros_like(g))
    return damped.solve(space, jacobian.system(scaling), downhill, tolerance)


def _target(
    space: Space, box: Box, u: Vector, step: Vector, g: Vector | None, scaling: Scaling
) -> Vector:
    """Where the step ends within the bounds. `g` is None for a root, which no bound holds."""
    ahead = vectors.add(u, step)
    if g is None:
        return box.clip(ahead)

    def slide(v: jax.Array, slope: jax.Array, scale: jax.Array, *ends: jax.Array) -> jax.Array:
        """An unknown in which f is linear has no Newton step, and goes down to its bound."""
        end = jnp.where(slope.real > 0, ends[0], ends[1])
        return jnp.where((scale == 0) & (slope != 0) & jnp.isfinite(end), end, v)

    ahead = box.clip(blockwise(slide, ahead, g, scaling.columns, *box))
    arrived = blockwise(lambda a, b, low, top: (a != b) & ((a == low) | (a == top)), ahead, u, *box)
    # The steps of the other unknowns counted on these going further, so they wait for the next.
    return choose(any_marked(space, arrived), blockwise(jnp.where, arrived, ahead, u), ahead)


def _noise(
    objective: Objective, jacobian: Jacobian, box: Box | None, u: Vector, step: Vector
) -> Vector:
    """How far g strays from its linear model at the beginning of the step.

    This is measured on two stretches. Noise shows on both, whereas a kink lies in only one.
    """
    change = jacobian.multiply(step)

    def stray(fraction: Scalar) -> Vector:
        point = vectors.add_scaled(u, fraction, step)
        g = objective.evaluate(point if box is None else box.clip(point)).g
        return vectors.add_scaled(g, -fraction, change)

    def spread(strays: jax.Array) -> jax.Array:
        near, far = strays[:4], strays[4:]
        return jnp.minimum(*(jnp.abs(part - part[:1]).max(0) for part in (near, far)))

    fractions = SPACING * jnp.arange(1, 9, dtype=jnp.float32)
    return _finite(blockwise(spread, jax.lax.map(stray, fractions)))


def _unmet(g: Vector, noise: Vector) -> Vector:
    return blockwise(lambda v, most: jnp.where(jnp.abs(v) <= most, 0, v), g, noise)


def _finite(v: Vector) -> Vector:
    return blockwise(lambda block: jnp.where(jnp.isfinite(block), block, 0), v)
