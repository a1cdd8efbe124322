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

# Many steps are allowed, as convergence to a singular minimum, such as that of x⁴, is only linear.
MAX_STEPS = 40
# Polishing gives up after this many steps in a row that fail to halve the violation.
PATIENCE = 5
# An entry of g counts as zero if it is within this many rounding errors of its terms.
ROUNDING = 8
# The noise of g is measured between points that are this fraction of the Newton step apart. They
# are so close that neither the curvature of g nor a second kink is likely to be taken for noise.
SPACING = 1 / 64
# The measured noise is multiplied by this. Since 3·SPACING·NOISE_MARGIN exceeds 1, a g that is too
# coarsely rounded to change over four such points counts as noise.
NOISE_MARGIN = 48


class Polished(NamedTuple):
    """The outcome of polishing.

    Attributes:
        x: The exact solution if `found`, and otherwise the point that the solve returned.
        noise: How far from zero each entry of g may be at a solution.
        size: The magnitude that sets the rounding error of each unknown.
        found: Whether g vanishes, to within `noise`, at or near the returned point.
    """

    x: Vector
    noise: Vector
    size: Vector
    found: Scalar


class _NewtonState(NamedTuple):
    """What one Newton step hands to the next.

    The violation is the part of g that must vanish at a solution: see `ActiveSet.violation`.

    Attributes:
        point: The present iterate.
        first_violation: The violation at the point that the solve returned.
        first_value: The value of f there, or 0 if there is no f.
        within_tol: Whether that point meets the user's tolerance.
        least: The scaled norm of the violation when it was last halved.
        idle: The number of steps since then.
        steps: The number of steps so far. It is set to `MAX_STEPS` to end the loop.
    """

    point: Polished
    first_violation: Vector
    first_value: Scalar
    within_tol: Scalar
    least: Scalar
    idle: Scalar
    steps: Scalar


def accuracy(space: Space) -> float:
    """The largest estimated relative error that a derivative may have. Beyond it, it is NaN."""
    return 0.3 * space.eps**0.25


def polish(problem: Problem, chart: Chart, start: Vector) -> Polished:
    """Look for a solution that `start` is an approximation to."""
    space, symmetric = problem.space, not problem.is_root
    start_size = chart.sizes(problem, start)

    def newton_step(state: _NewtonState) -> _NewtonState:
        x, first = state.point.x, state.steps == 0
        objective, box, u = chart.local(problem, x)
        value, g, _ = objective.evaluate(u)
        value = space.scalar(0 if value is None else value)
        # A root has no active set: its bounds confine the search, but all of F must vanish.
        active = ActiveSet.at(box, u, g) if box is not None and symmetric else None
        violation = g if active is None else active.violation(g, chart.slope_limits(problem, x))
        state = state._replace(
            first_violation=choose(first, violation, state.first_violation),
            first_value=choose(first, value, state.first_value),
            within_tol=choose(first, _within_tol(problem, box, u, g, value), state.within_tol),
        )
        near = _is_near(problem, state, start, value)

        jacobian = Jacobian.for_problem(problem, objective, u)
        free = jacobian.on(active)
        size = blockwise(jnp.maximum, chart.sizes(problem, x), start_size)
        scaling = free.scaling(space, u)
        moved = vectors.subtract(x, start)
        noise = _rounding_noise(space, jacobian, scaling, size, moved, state.first_violation)
        step = _step(space, free, scaling, g if active is None else active.project(g), noise, near)
        target = vectors.add(u, step)
        if box is not None:
            target = _target(space, box, u, step, g if symmetric else None, scaling)
            cut_short = blockwise(jnp.not_equal, target, vectors.add(u, step))
            step = blockwise(jnp.where, cut_short, vectors.subtract(target, u), step)
        sampled = _sample_noise(objective, jacobian, box, u, step)
        noise = vectors.add_scaled(noise, NOISE_MARGIN, sampled)

        excess = _above_noise(violation, noise)
        found = near & ~any_marked(space, blockwise(lambda v: v != 0, excess))
        least = space.max_norm(weigh(scaling.rows, excess))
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
    initial = _NewtonState(point, start, zero, no, zero, count, count)
    last = jax.lax.while_loop(
        lambda state: state.steps < MAX_STEPS,
        newton_step,
        manual_axes.vary(initial, space.separate_axes),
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


def _is_near(problem: Problem, state: _NewtonState, start: Vector, value: Scalar) -> Scalar:
    """Whether `start` counts as an approximation to the present iterate, where f is `value`.

    It does if it meets the tolerance, if the two are close, or if f cannot tell them apart.
    """
    space, moved = problem.space, vectors.subtract(state.point.x, start)
    distance, fall = space.max_norm(moved), state.first_value - value
    near = state.within_tol | (distance <= accuracy(space) * jnp.maximum(space.max_norm(start), 1))
    if problem.has_value:
        near |= jnp.abs(fall) < ROUNDING * space.eps * jnp.abs(value)
        # Outside its domain f is often a large constant, whose gradient is zero too. So f may not
        # rise by much more than the slope at the start explains.
        slope = space.dot(magnitudes(state.first_violation), magnitudes(moved))
        near &= -fall <= 2 * slope + accuracy(space) * jnp.maximum(jnp.abs(state.first_value), 1)
    return near & jnp.isfinite(distance)


def _rounding_noise(
    space: Space,
    jacobian: Jacobian,
    scaling: Scaling,
    size: Vector,
    moved: Vector,
    first_violation: Vector,
) -> Vector:
    """The error in each entry of g that comes from rounding x and the steps so far."""
    own = blockwise(lambda s, v: s.astype(v.dtype), size, moved)
    terms = _finite(row_sizes(space, jacobian.multiply, own))
    # A step is exact only relative to its largest entry, which matters for unknowns near zero.
    longest = space.max_norm(weigh(reciprocal(scaling.columns), moved))
    terms = vectors.add_scaled(terms, longest, reciprocal(scaling.rows))
    # Where the Jacobian vanishes with g, as for x⁴, only the fall of g gives a scale.
    fallen = vectors.scale(space.eps**0.75, _finite(magnitudes(first_violation)))
    return vectors.add_scaled(fallen, ROUNDING * space.eps, terms)


def _step(
    space: Space, jacobian: Jacobian, scaling: Scaling, g: Vector, noise: Vector, wanted: Scalar
) -> Vector:
    """An inexact Newton step, which is zero if g is all noise or the step is not `wanted`.

    Solving down into the noise would send the step far along any direction in which f is flat.
    """
    excess = _above_noise(g, noise)
    their_noise = blockwise(lambda v, n: jnp.where(v == 0, 0, n), excess, noise)
    whole, part, floor = (space.length(weigh(scaling.rows, v)) for v in (g, excess, their_noise))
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
    # If some unknowns reach a bound, only they move: the others' steps assumed they went further.
    return choose(any_marked(space, arrived), blockwise(jnp.where, arrived, ahead, u), ahead)


def _sample_noise(
    objective: Objective, jacobian: Jacobian, box: Box | None, u: Vector, step: Vector
) -> Vector:
    """How far g deviates from its linear model near the beginning of the step.

    This is measured on two intervals of four points each, and the smaller result is kept. Noise
    shows on both, whereas a kink lies in only one.
    """
    change = jacobian.multiply(step)

    def deviation(fraction: Scalar) -> Vector:
        point = vectors.add_scaled(u, fraction, step)
        g = objective.evaluate(point if box is None else box.clip(point)).g
        return vectors.add_scaled(g, -fraction, change)

    def spread(deviations: jax.Array) -> jax.Array:
        near, far = deviations[:4], deviations[4:]
        return jnp.minimum(*(jnp.abs(part - part[:1]).max(0) for part in (near, far)))

    fractions = SPACING * jnp.arange(1, 9, dtype=jnp.float32)
    return _finite(blockwise(spread, jax.lax.map(deviation, fractions)))


def _above_noise(g: Vector, noise: Vector) -> Vector:
    """g, with zeros for the entries that are within their noise."""
    return blockwise(lambda v, most: jnp.where(jnp.abs(v) <= most, 0, v), g, noise)


def _finite(v: Vector) -> Vector:
    return blockwise(lambda block: jnp.where(jnp.isfinite(block), block, 0), v)
