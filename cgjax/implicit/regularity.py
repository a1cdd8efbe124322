"""Whether the implicit function theorem applies at a polished solution.

The theorem requires that g be smooth there, that ∂g/∂x be invertible on the free unknowns, and that
each held unknown have a nonzero slope against its bound (strict complementarity).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.box import Box
from cgjax.core.objective import Objective
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, magnitudes
from cgjax.implicit import kkt
from cgjax.implicit.active_set import ActiveSet, any_marked
from cgjax.implicit.chart import Chart
from cgjax.implicit.jacobian import Jacobian
from cgjax.implicit.kkt import KKTProblem
from cgjax.implicit.polishing import Polished, accuracy
from cgjax.linalg import refinement
from cgjax.linalg.equilibration import Scaling, reciprocal, weigh
from cgjax.linalg.sampling import random_vector, row_sizes

# The most that the Jacobian may change, as a fraction of itself, within the error of the solution.
# A Newton step towards a singular solution changes it by at least a half.
MAX_DRIFT = 0.05
# Up to this many unknowns, the condition is estimated from four random solves instead of two.
SMALL_SIZE = 32
# A slope, or a jump in g, counts only if it is this many times what noise or curvature explains.
SIGNIFICANCE = 8
# With a user's gradient or custom rules, the Hessian must match differences of g to this fraction.
MAX_MISMATCH = 0.01


class Regularity(NamedTuple):
    """Which conditions of the theorem hold, and what a linear solve with ∂g/∂x needs.

    Attributes:
        active: The held unknowns. It is None for a root, and without bounds or a penalty.
        scaling: The scales of the rows and columns of ∂g/∂x on the free unknowns.
        condition: An estimate of a linear solve's relative error, divided by its backward error.
        stationary: Whether g vanishes on the free unknowns.
        invertible: Whether g is smooth and ∂g/∂x is invertible, apart from empty rows and columns.
        strict: Whether the point is stationary and strict complementarity holds.
    """

    active: ActiveSet | None
    scaling: Scaling
    condition: Scalar
    stationary: Scalar
    invertible: Scalar
    strict: Scalar


class _LocalProblem(NamedTuple):
    """The smooth problem that the chart gives, with its solution x and `Polished.size`."""

    space: Space
    objective: Objective
    box: Box | None
    active: ActiveSet | None
    symmetric: bool
    x: Vector
    size: Vector

    def free(self, v: Vector) -> Vector:
        return v if self.active is None else self.active.project(v)

    def shifted(self, factor: Scalar, v: Vector) -> Vector:
        """x + factor·v, with only the free unknowns moved, and within the bounds."""
        point = vectors.add_scaled(self.x, factor, self.free(v))
        return point if self.box is None else self.box.clip(point)

    def g(self, point: Vector) -> Vector:
        return self.free(self.objective.evaluate(point).g)

    def random(self, lengths: Vector, seed: Scalar | int) -> Vector:
        """A random vector whose entries have about these lengths."""
        return weigh(lengths, random_vector(self.space, self.x, seed))


def examine(problem: Problem, chart: Chart, polished: Polished) -> Regularity:
    """Check the conditions of the theorem. If polishing found no solution, this costs little."""
    space, symmetric = problem.space, not problem.is_root
    objective, box, x = chart.local(problem, polished.x)
    value, g, _ = objective.evaluate(x)
    # A root has no active set: its bounds confine the search, but all of F must vanish.
    active = ActiveSet.at(box, x, g) if box is not None and symmetric else None
    local = _LocalProblem(space, objective, box, active, symmetric, x, polished.size)
    jacobian = Jacobian.for_problem(problem, objective, x)
    scaling = jacobian.on(active).scaling(space, x)
    system = jacobian.on(active).system(scaling)

    # A singular system can still be solved for some right-hand sides, such as zero, but not for a
    # random one. The size of that solution estimates the condition (Kenney and Laub, 1994). One
    # random vector may miss the direction of least curvature, so several are tried. The last
    # right-hand side is −g, which gives the Newton step that remains.
    seeds = range(4 if space.size <= SMALL_SIZE else 2)
    right_sides = [local.random(reciprocal(scaling.rows), 10 + seed) for seed in seeds]
    right_sides.append(vectors.scale(-1.0, local.free(g)))
    solutions, errors = jax.lax.map(
        lambda b: refinement.solve(space, system, b, max(space.eps**0.5, 4 * space.eps)),
        blockwise(lambda *blocks: jnp.where(polished.found, jnp.stack(blocks), 0), *right_sides),
    )
    direction, step = (tuple(block[i] for block in solutions) for i in (0, -1))
    largest = blockwise(lambda block: jnp.abs(block[:-1]).max(0), solutions)
    condition = jnp.maximum(1, space.max_norm(weigh(reciprocal(scaling.columns), largest)))
    # Leaving out empty rows and columns is valid only if they belong to the same unknowns.
    square = ~any_marked(space, blockwise(lambda r, c: (r == 0) != (c == 0), *scaling))
    error = jnp.maximum(errors[:-1].max(), space.eps)
    invertible = square & (condition * error <= accuracy(space))
    invertible &= _is_smooth(local, scaling, direction, step)
    if symmetric and (problem.objective.joint is not None or problem.objective.has_rules):
        invertible &= _matches_differences(local, system)

    stationary = polished.found
    if symmetric:
        stationary &= _is_negligible(local, step, invertible, polished.noise, value)
    strict = stationary
    if isinstance(problem, KKTProblem):
        # Where the multipliers are not unique, even the value has a kink as a function of the data.
        stationary &= kkt.has_independent_rows(problem, polished.x, jacobian.on(active).multiply)
        strict = stationary & kkt.is_strict(problem, polished.x, polished.size)
    if box is not None and active is not None:
        # The bounds are judged after the Newton step. Its effect on an infinite slope is not
        # finite, and is ignored.
        change = jacobian.multiply(step)
        slopes = blockwise(lambda a, b: a + jnp.where(jnp.isfinite(b), b, 0), g, change)
        x_error = weigh(scaling.rows, weigh(scaling.columns, polished.noise))
        weak = active.weakly_active(box, vectors.add(x, step), slopes, x_error, polished.noise)
        strict &= ~any_marked(space, weak)
        if (limits := chart.slope_limits(problem, polished.x)) is not None:
            strict &= ~any_marked(space, active.beyond_limits(limits, slopes, polished.noise))
    return Regularity(active, scaling, condition, stationary, invertible, strict)


def _is_smooth(local: _LocalProblem, scaling: Scaling, direction: Vector, step: Vector) -> Scalar:
    """Whether g has no jump, and its Jacobian barely changes, within the uncertainty of x.

    That uncertainty is the Newton step plus a few rounding errors, to either side. Jacobians are
    compared by their products with `direction`, which at x has scaled entries of size about 1.
    """
    space = local.space
    lengths = blockwise(lambda s: 4 * space.eps * jnp.where(s == 0, space.eps, s), local.size)
    offset = vectors.add(step, local.random(lengths, 1))

    def sample(side: Scalar) -> tuple[Vector, Vector]:
        point = local.shifted(side, offset)
        jacobian = Jacobian.at(local.objective, point, local.symmetric).on(local.active)
        scaled_g = weigh(scaling.rows, local.g(point))
        return scaled_g, weigh(scaling.rows, jacobian.multiply(direction))

    def drift(products: jax.Array) -> jax.Array:
        # A kink in g lies to one side of x, whereas a singularity shows on both.
        return jnp.fmin(jnp.abs(products[1] - products[0]), jnp.abs(products[2] - products[0]))

    slopes, products = jax.lax.map(sample, space.scalar([0, 1, -1]))
    # On a kink of f, JAX's convention for the gradient may happen to give zero.
    jumps = weigh(scaling.columns, blockwise(lambda g: jnp.abs(g[1] - g[2]), slopes))
    largest = blockwise(
        lambda size, v: space.eps**0.5 * jnp.maximum(size, 1) + SIGNIFICANCE * jnp.abs(v),
        local.size,
        offset,
    )
    jumped = any_marked(space, blockwise(jnp.greater, jumps, largest))
    return ~jumped & (space.max_norm(blockwise(drift, products)) <= MAX_DRIFT)


def _is_negligible(
    local: _LocalProblem, step: Vector, invertible: Scalar, noise: Vector, value: Scalar | None
) -> Scalar:
    """Whether the Newton step is short, or follows only noise along a flat direction of f.

    The rounding of a stiff term can hide the slope of a soft one in every entry of g. Along the
    step the stiff term cancels, and the slope shows.
    """
    space = local.space
    length, size = space.max_norm(step), jnp.maximum(space.max_norm(local.size), 1)
    short = length <= accuracy(space) * size
    lengths = blockwise(lambda s: 16 * space.eps * (s + length.astype(s.dtype)), local.size)

    def slope(seed: Scalar) -> Scalar:
        return space.dot(local.g(local.shifted(space.scalar(1), local.random(lengths, seed))), step)

    slopes = jax.lax.map(slope, jnp.arange(6, dtype=jnp.int32))
    noisy = jnp.abs(slopes.mean()) <= SIGNIFICANCE * (slopes.max() - slopes.min())
    # A Hessian that cannot be inverted may owe its curvature to rounding, so that a short step
    # proves little. The slope must then be all noise or too small to matter to f, and the noise
    # must be too small to hide a slope that does matter.
    matters = accuracy(space) * jnp.maximum(space.scalar(0 if value is None else jnp.abs(value)), 1)
    level = short & (jnp.abs(slopes.mean()) * size <= matters * length)
    visible = space.eps**0.5 * space.dot(local.free(noise), local.size) <= matters
    return jnp.where(invertible, short, visible & (level | noisy))


def _matches_differences(local: _LocalProblem, system: refinement.System) -> Scalar:
    """Whether the Hessian is the derivative of the gradient.

    It is not if a custom rule uses values from code that JAX differentiates wrongly, such as a
    bisection. No length of step is safe from both noise and curvature, so each row need match for
    only one of several lengths.
    """
    space = local.space

    def matches(choice: tuple[Scalar, Scalar]) -> Vector:
        fraction, least = choice
        v = local.random(blockwise(lambda s: jnp.maximum(s, least.astype(s.dtype)), local.size), 2)
        ahead, behind = local.shifted(fraction, v), local.shifted(-fraction, v)
        chord = vectors.subtract(ahead, behind)
        change = vectors.subtract(local.g(ahead), local.g(behind))
        mismatch = magnitudes(vectors.subtract(change, system.multiply(chord)))
        terms = row_sizes(space, system.multiply, chord)
        return blockwise(lambda a, b: (a <= MAX_MISMATCH * b) & (b > 0), mismatch, terms)

    fractions = space.scalar([space.eps**power for power in (1 / 2, 1 / 3, 1 / 4)] * 2)
    matched = jax.lax.map(matches, (fractions, space.scalar([0] * 3 + [1] * 3)))
    wrong = blockwise(lambda m, scale: ~m.any(0) & (scale != 0), matched, system.scaling.rows)
    return ~any_marked(space, wrong)
