"""Newton's method from the point that a solve returned to the exact solution beside it.

Derivatives are taken at that solution, so a loose `tol` costs them no accuracy. Reaching it is also
the evidence that there is one: at a kink of f, or at the edge of its domain, g does not vanish
however close the steps come.

The pass that finds the solution also makes the linear solves of the checks (`solves`), so that the
program holds the Jacobian, its scaling and the solver once for both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, magnitudes
from cgjax.implicit.active_set import any_marked
from cgjax.implicit.chart import Chart
from cgjax.implicit.local import LocalProblem
from cgjax.implicit.solves import Findings, accuracy, solve_all
from cgjax.linalg.equilibration import Scaling, reciprocal, weigh
from cgjax.linalg.refinement import Request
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
        scaling: The scales of ∂g/∂x on the free unknowns. It is zero unless `found`.
    """

    x: Vector
    noise: Vector
    size: Vector
    found: Scalar
    scaling: Scaling
    findings: Findings


class _Start(NamedTuple):
    """The point that the solve returned: its `ActiveSet.violation`, f, and whether it meets tol."""

    violation: Vector
    value: Scalar
    within_tol: Scalar


class _State(NamedTuple):
    """What one pass hands to the next.

    Attributes:
        least: The scaled norm of the violation when it was last halved.
        idle: The number of steps since then.
    """

    point: Polished
    start: _Start
    least: Scalar
    idle: Scalar
    steps: Scalar
    ended: Scalar


def polish(problem: Problem, chart: Chart, x0: Vector) -> Polished:
    """Look for a solution that x0 is an approximation to."""
    space, start_size = problem.space, chart.sizes(problem, x0)

    def newton_pass(state: _State) -> _State:
        x, first = state.point.x, state.steps == 0
        local = LocalProblem.at(problem, chart, x)
        violation, moved = local.g, vectors.subtract(x, x0)
        if local.active is not None:
            violation = local.active.violation(local.g, chart.slope_limits(problem, x))
        here = _Start(violation, local.value, _within_tol(problem, local))
        start = choose(first, here, state.start)
        near = _is_near(problem, start, x0, moved, local.value)

        size = blockwise(jnp.maximum, chart.sizes(problem, x), start_size)
        scaling = local.free_jacobian.scaling(space, x)
        noise = _rounding_noise(local, scaling, size, moved, start.violation)
        # Rounding usually explains all of g. If it takes the noise that is sampled along the step,
        # the checks are made by one more pass at the same point.
        checks = state.point.found | (near & _vanishes(space, _above_noise(violation, noise)))
        step, findings = solve_all(local, scaling, _step(local, scaling, noise, near), checks)
        step, target = _within_bounds(local, step, scaling)
        noise = vectors.add_scaled(noise, NOISE_MARGIN, _sample_noise(local, step))

        excess = _above_noise(violation, noise)
        found = checks | (near & _vanishes(space, excess))
        norm = space.max_norm(weigh(scaling.rows, excess))
        halved = norm < state.least / 2
        idle, steps = jnp.where(first | halved, 0, state.idle + 1), state.steps + 1
        gives_up = ~near | (idle >= PATIENCE) | (steps >= MAX_STEPS)
        x = choose(found, x, chart.point(problem, x, target))
        return _State(
            point=Polished(x, noise, size, found, scaling, findings),
            start=start,
            least=jnp.where(first | halved, norm, state.least),
            idle=idle,
            steps=steps,
            ended=jnp.where(found, checks, gives_up),
        )

    no, zero, count = jnp.asarray(False), space.scalar(0), jnp.int32(0)
    zeros, scales = vectors.zeros_like(x0), vectors.zeros_like(start_size)
    void = Findings(step=zeros, direction=zeros, condition=zero, nonsingular=no, independent=no)
    failure = Polished(
        x=x0,
        noise=scales,
        size=start_size,
        found=no,
        scaling=Scaling(scales, scales),
        findings=void,
    )
    start = _Start(violation=x0, value=zero, within_tol=no)
    initial = _State(point=failure, start=start, least=zero, idle=count, steps=count, ended=no)
    initial = manual_axes.vary(initial, space.separate_axes)
    last = jax.lax.while_loop(lambda state: ~state.ended, newton_pass, initial).point
    return choose(last.found, last, failure)


def _within_tol(problem: Problem, local: LocalProblem) -> Scalar:
    """Whether the gradient is as small as the user asked, up to a factor for its rounding."""
    tol, g = problem.limits.tol, local.g
    if tol is None:
        return jnp.asarray(False)
    if local.box is not None and not problem.is_root:
        g = local.box.projected_gradient(local.u, g)
    tol = tol * jnp.maximum(1, 1 + local.value) if problem.settings.relative else tol
    return problem.space.max_norm(g) <= 2 * tol


def _is_near(problem: Problem, start: _Start, x0: Vector, moved: Vector, value: Scalar) -> Scalar:
    """Whether x0 counts as an approximation to x0 + `moved`, where f is `value`.

    It does if it meets the tolerance, if the two are close, or if f cannot tell them apart.
    """
    space = problem.space
    distance, fall = space.max_norm(moved), start.value - value
    near = start.within_tol | (distance <= accuracy(space) * jnp.maximum(space.max_norm(x0), 1))
    if problem.has_value:
        near |= jnp.abs(fall) < ROUNDING * space.eps * jnp.abs(value)
        # Outside its domain f is often a large constant, whose gradient is zero too. So f may not
        # rise by much more than the slope at the start explains.
        slope = space.dot(magnitudes(start.violation), magnitudes(moved))
        near &= -fall <= 2 * slope + accuracy(space) * jnp.maximum(jnp.abs(start.value), 1)
    return near & jnp.isfinite(distance)


def _rounding_noise(
    local: LocalProblem, scaling: Scaling, size: Vector, moved: Vector, first_violation: Vector
) -> Vector:
    """The error in each entry of g that comes from rounding x and the steps so far."""
    space, own = local.space, blockwise(lambda s, v: s.astype(v.dtype), size, moved)
    terms = _finite(row_sizes(space, local.jacobian.multiply, own))
    # A step is exact only relative to its largest entry, which matters for unknowns near zero.
    longest = space.max_norm(weigh(reciprocal(scaling.columns), moved))
    terms = vectors.add_scaled(terms, longest, reciprocal(scaling.rows))
    # Where the Jacobian vanishes with g, as for x⁴, only the fall of g gives a scale.
    fallen = vectors.scale(space.eps**0.75, _finite(magnitudes(first_violation)))
    return vectors.add_scaled(fallen, ROUNDING * space.eps, terms)


def _step(local: LocalProblem, scaling: Scaling, noise: Vector, wanted: Scalar) -> Request:
    """The request for an inexact Newton step, which is zero if g is all noise or it is not wanted.

    Solving down into the noise would send the step far along any direction in which f is flat.
    """
    space, g = local.space, local.free(local.g)
    excess = _above_noise(g, noise)
    their_noise = blockwise(lambda v, n: jnp.where(v == 0, 0, n), excess, noise)
    largest = space.max_norm(weigh(scaling.rows, excess))
    scaled = (vectors.scale(1 / largest, weigh(scaling.rows, v)) for v in (g, excess, their_noise))
    whole, part, floor = (space.dot(v, v) for v in scaled)
    tolerance = jnp.sqrt(jnp.maximum(space.eps ** (2 / 3) * part, floor / ROUNDING**2) / whole)
    downhill = choose(wanted & (largest > 0), vectors.scale(-1.0, g), vectors.zeros_like(g))
    return Request.damped(space, downhill, tolerance)


def _within_bounds(local: LocalProblem, step: Vector, scaling: Scaling) -> tuple[Vector, Vector]:
    """The step as the bounds allow it, and the point where it ends."""
    box, u, ahead = local.box, local.u, vectors.add(local.u, step)
    if box is None:
        return step, ahead

    def slide(v: jax.Array, slope: jax.Array, scale: jax.Array, *ends: jax.Array) -> jax.Array:
        """An unknown in which f is linear has no Newton step, and goes down to its bound."""
        end = jnp.where(slope.real > 0, ends[0], ends[1])
        return jnp.where((scale == 0) & (slope != 0) & jnp.isfinite(end), end, v)

    end = box.clip(ahead)
    if local.active is not None:
        end = box.clip(blockwise(slide, ahead, local.g, scaling.columns, *box))
        hits = blockwise(lambda a, b, low, top: (a != b) & ((a == low) | (a == top)), end, u, *box)
        # If some unknowns reach a bound, only they move: the others assumed that they went further.
        end = choose(any_marked(local.space, hits), blockwise(jnp.where, hits, end, u), end)
    return blockwise(lambda a, b, v, s: jnp.where(a == b, s, a - v), end, ahead, u, step), end


def _sample_noise(local: LocalProblem, step: Vector) -> Vector:
    """How far g deviates from its linear model near the beginning of the step.

    This is measured on two intervals of four points each, and the smaller result is kept. Noise
    shows on both, whereas a kink lies in only one.
    """
    change = local.jacobian.multiply(step)

    def deviation(fraction: Scalar) -> Vector:
        return vectors.add_scaled(local.g_at(local.shifted(fraction, step)), -fraction, change)

    def spread(deviations: jax.Array) -> jax.Array:
        intervals = deviations.reshape(2, 4, *deviations.shape[1:])
        return jnp.abs(intervals - intervals[:, :1]).max(1).min(0)

    fractions = SPACING * jnp.arange(1, 9, dtype=jnp.float32)
    return _finite(blockwise(spread, jax.lax.map(deviation, fractions)))


def _above_noise(g: Vector, noise: Vector) -> Vector:
    """g, with zeros for the entries that are within their noise."""
    return blockwise(lambda v, most: jnp.where(jnp.abs(v) <= most, 0, v), g, noise)


def _vanishes(space: Space, v: Vector) -> Scalar:
    return ~any_marked(space, blockwise(lambda block: block != 0, v))


def _finite(v: Vector) -> Vector:
    return blockwise(lambda block: jnp.where(jnp.isfinite(block), block, 0), v)
