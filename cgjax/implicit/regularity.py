"""Whether the implicit function theorem applies at a polished solution.

It asks that g be smooth there, that ∂g/∂x be invertible on the free unknowns, and that each held
one be pressed against its bound.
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
from cgjax.implicit.active_set import ActiveSet, any_marked
from cgjax.implicit.chart import Chart
from cgjax.implicit.jacobian import Jacobian
from cgjax.implicit.polishing import Polished, accuracy
from cgjax.linalg import refinement
from cgjax.linalg.equilibration import Scaling, reciprocal, weigh
from cgjax.linalg.sampling import random_vector, row_sizes

# The most that the Jacobian may change, as a fraction of itself, within the error of the solution.
# A Newton step towards a singular solution changes it by at least a half.
MAX_DRIFT = 0.05
SMALL = 32  # up to this many unknowns, the condition is estimated from four solves and not two
SIGNIFICANCE = 8  # a slope is real if it is this many times its noise
MAX_MISMATCH = 0.01  # between the Hessian and differences of a gradient that custom rules gave


class Regularity(NamedTuple):
    """What is known of the point, of ∂g/∂x and of the bounds."""

    active: ActiveSet | None
    scaling: Scaling
    condition: Scalar  # the relative error of a linear solve, over its backward error
    stationary: Scalar  # g vanishes on the free unknowns
    invertible: Scalar  # apart from rows and columns that are empty
    strict: Scalar  # the point is stationary, and no bound is weakly active


class _Site(NamedTuple):
    """The solution in its chart, and the equations there."""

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
        """x + factor·v, within the bounds."""
        point = vectors.add_scaled(self.x, factor, self.free(v))
        return point if self.box is None else self.box.clip(point)

    def g(self, point: Vector) -> Vector:
        return self.free(self.objective.evaluate(point).g)

    def scattered(self, lengths: Vector, seed: Scalar | int) -> Vector:
        """A random vector whose entries have about these lengths."""
        return weigh(lengths, random_vector(self.space, self.x, seed))


def examine(problem: Problem, chart: Chart, polished: Polished) -> Regularity:
    """Examine the solution, at little cost if none was found."""
    space, symmetric = problem.space, not problem.is_root
    objective, box, x = chart.local(problem, polished.x)
    value, g, _ = objective.evaluate(x)
    # Bounds only confine the search for a root.
    active = ActiveSet.at(box, x, g) if box is not None and symmetric else None
    site = _Site(space, objective, box, active, symmetric, x, polished.size)
    jacobian = Jacobian.at(objective, x, symmetric)
    scaling = jacobian.on(active).scaling(space, x)
    system = jacobian.on(active).system(scaling)

    # A singular system can still be solved for some right-hand sides, such as zero, but not for a
    # random one. The size of that solution estimates the condition (Kenney and Laub, 1994). One
    # side may happen to miss the softest direction, so there are more, most where they are cheap.
    seeds = range(4 if space.size <= SMALL else 2)
    sides = [site.scattered(reciprocal(scaling.rows), 10 + seed) for seed in seeds]
    sides.append(vectors.scale(-1.0, site.free(g)))
    solutions, errors = jax.lax.map(
        lambda b: refinement.solve(space, system, b, max(space.eps**0.5, 4 * space.eps)),
        blockwise(lambda *blocks: jnp.where(polished.found, jnp.stack(blocks), 0), *sides),
    )
    probe, step = (tuple(block[i] for block in solutions) for i in (0, -1))
    largest = blockwise(lambda block: jnp.abs(block[:-1]).max(0), solutions)
    condition = jnp.maximum(1, space.max_norm(weigh(reciprocal(scaling.columns), largest)))
    square = ~any_marked(space, blockwise(lambda r, c: (r == 0) != (c == 0), *scaling))
    error = jnp.maximum(errors[:-1].max(), space.eps)
    invertible = square & (condition * error <= accuracy(space))
    invertible &= _is_smooth(site, scaling, probe, step)
    if symmetric and (problem.objective.joint is not None or problem.objective.has_rules):
        invertible &= _matches_differences(site, system)

    stationary = polished.found
    if symmetric:
        stationary &= _is_negligible(site, step, invertible, polished.noise, value)
    strict = stationary
    if box is not None and active is not None:
        change = jacobian.multiply(step)  # not finite in the row of an infinite slope
        slopes = blockwise(lambda a, b: a + jnp.where(jnp.isfinite(b), b, 0), g, change)
        x_error = weigh(scaling.rows, weigh(scaling.columns, polished.noise))
        weak = active.weakly_active(box, vectors.add(x, step), slopes, x_error, polished.noise)
        strict &= ~any_marked(space, weak)
        if (limits := chart.slopes_held(problem, polished.x)) is not None:
            strict &= ~any_marked(space, active.overloaded(limits, slopes, polished.noise))
    return Regularity(active, scaling, condition, stationary, invertible, strict)


def _is_smooth(site: _Site, scaling: Scaling, probe: Vector, step: Vector) -> Scalar:
    """Whether g has no jump, and its Jacobian is steady, as far as x is uncertain.

    That is a Newton step and a few roundings to either side. The scaled Jacobian takes `probe` to
    entries of size 1.
    """
    space = site.space
    lengths = blockwise(lambda s: 4 * space.eps * jnp.where(s == 0, space.eps, s), site.size)
    offset = vectors.add(step, site.scattered(lengths, 1))

    def look(side: Scalar) -> tuple[Vector, Vector]:
        point = site.shifted(side, offset)
        jacobian = Jacobian.at(site.objective, point, site.symmetric).on(site.active)
        return weigh(scaling.rows, site.g(point)), weigh(scaling.rows, jacobian.multiply(probe))

    def drift(products: jax.Array) -> jax.Array:
        # A kink in g lies to one side of x, whereas a singularity shows on both.
        return jnp.fmin(jnp.abs(products[1] - products[0]), jnp.abs(products[2] - products[0]))

    slopes, products = jax.lax.map(look, space.scalar([0, 1, -1]))
    # On a kink of f, JAX's convention for the gradient may happen to give zero.
    jumps = weigh(scaling.columns, blockwise(lambda g: jnp.abs(g[1] - g[2]), slopes))
    largest = blockwise(
        lambda size, v: space.eps**0.5 * jnp.maximum(size, 1) + SIGNIFICANCE * jnp.abs(v),
        site.size,
        offset,
    )
    jumped = any_marked(space, blockwise(jnp.greater, jumps, largest))
    return ~jumped & (space.max_norm(blockwise(drift, products)) <= MAX_DRIFT)


def _is_negligible(
    site: _Site, step: Vector, invertible: Scalar, noise: Vector, value: Scalar | None
) -> Scalar:
    """Whether the Newton step is short, or follows only noise along a flat direction of f.

    The rounding of a stiff term can hide the slope of a soft one in every entry of g. Along the
    step the stiff term cancels, and the slope shows.
    """
    space = site.space
    length, size = space.max_norm(step), jnp.maximum(space.max_norm(site.size), 1)
    short = length <= accuracy(space) * size
    lengths = blockwise(lambda s: 16 * space.eps * (s + length.astype(s.dtype)), site.size)

    def slope(seed: Scalar) -> Scalar:
        return space.dot(site.g(site.shifted(space.scalar(1), site.scattered(lengths, seed))), step)

    slopes = jax.lax.map(slope, jnp.arange(6, dtype=jnp.int32))
    noisy = jnp.abs(slopes.mean()) <= SIGNIFICANCE * (slopes.max() - slopes.min())
    # A Hessian that cannot be inverted may owe its curvature to rounding, so that a short step
    # proves little. The slope must then be too small to matter to f, and not drowned in the noise.
    matters = accuracy(space) * jnp.maximum(space.scalar(0 if value is None else jnp.abs(value)), 1)
    level = short & (jnp.abs(slopes.mean()) * size <= matters * length)
    visible = space.eps**0.5 * space.dot(site.free(noise), site.size) <= matters
    return jnp.where(invertible, short, visible & (level | noisy))


def _matches_differences(site: _Site, system: refinement.System) -> Scalar:
    """Whether the Hessian is the derivative of the gradient.

    It is not if a custom rule gets its residuals from code that JAX differentiates wrongly, such as
    a bisection. No length of step is safe from both noise and curvature, so any of several will do.
    """
    space = site.space

    def matches(choice: tuple[Scalar, Scalar]) -> Vector:
        fraction, least = choice
        v = site.scattered(blockwise(lambda s: jnp.maximum(s, least.astype(s.dtype)), site.size), 2)
        ahead, behind = site.shifted(fraction, v), site.shifted(-fraction, v)
        chord = vectors.subtract(ahead, behind)
        change = vectors.subtract(site.g(ahead), site.g(behind))
        mismatch = magnitudes(vectors.subtract(change, system.multiply(chord)))
        terms = row_sizes(space, system.multiply, chord)
        return blockwise(lambda a, b: (a <= MAX_MISMATCH * b) & (b > 0), mismatch, terms)

    fractions = space.scalar([space.eps**power for power in (1 / 2, 1 / 3, 1 / 4)] * 2)
    matched = jax.lax.map(matches, (fractions, space.scalar([0] * 3 + [1] * 3)))
    wrong = blockwise(lambda m, scale: ~m.any(0) & (scale != 0), matched, system.scaling.rows)
    return ~any_marked(space, wrong)
