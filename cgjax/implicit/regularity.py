"""Whether the implicit function theorem applies at a polished solution.

The theorem requires that g be smooth there, that ∂g/∂x be invertible on the free unknowns, and that
each held unknown have a nonzero slope against its bound (strict complementarity).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise, magnitudes
from cgjax.implicit import kkt, modes
from cgjax.implicit.active_set import ActiveSet, any_marked
from cgjax.implicit.chart import Chart
from cgjax.implicit.jacobian import Jacobian
from cgjax.implicit.kkt import KKTProblem
from cgjax.implicit.local import LocalProblem
from cgjax.implicit.polishing import Polished
from cgjax.implicit.solves import accuracy
from cgjax.linalg.equilibration import Scaling, weigh
from cgjax.linalg.sampling import row_sizes

# The most that the Jacobian may change, as a fraction of itself, within the error of the solution.
# A Newton step towards a singular solution changes it by at least a half.
MAX_DRIFT = 0.05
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


def examine(problem: Problem, chart: Chart, polished: Polished) -> Regularity:
    """Check the conditions of the theorem."""
    space, findings, scaling = problem.space, polished.findings, polished.scaling
    local = LocalProblem.at(problem, chart, polished.x)
    box, active, step = local.box, local.active, findings.step

    # Leaving out empty rows and columns is valid only if they belong to the same unknowns.
    square = ~any_marked(space, blockwise(lambda r, c: (r == 0) != (c == 0), *scaling))
    invertible = findings.nonsingular & square & _is_smooth(local, polished)
    if not problem.is_root and _has_given_derivatives(problem, polished.x):
        invertible &= _matches_differences(local, polished)

    stationary = polished.found
    if not problem.is_root:
        stationary &= _is_negligible(local, polished, invertible)
    strict = stationary
    if isinstance(problem, KKTProblem):
        # Unless the active constraints have independent gradients, the multipliers are not unique,
        # and even the value has a kink as a function of the data.
        stationary &= findings.independent & jnp.all(scaling.rows[-1] > 0)
        strict = stationary & kkt.is_strict(problem, polished.x, polished.size)
    if box is not None and active is not None:
        # The bounds are judged after the Newton step. Its effect on an infinite slope is not
        # finite, and is ignored.
        change = local.jacobian.multiply(step)
        slopes = blockwise(lambda a, b: a + jnp.where(jnp.isfinite(b), b, 0), local.g, change)
        x_error = weigh(scaling.rows, weigh(scaling.columns, polished.noise))
        weak = active.weakly_active(
            box, vectors.add(local.u, step), slopes, x_error, polished.noise
        )
        strict &= ~any_marked(space, weak)
        if (limits := chart.slope_limits(problem, polished.x)) is not None:
            strict &= ~any_marked(space, active.beyond_limits(limits, slopes, polished.noise))
    return Regularity(active, scaling, findings.condition, stationary, invertible, strict)


def _has_given_derivatives(problem: Problem, x: Vector) -> bool:
    """Whether g comes in part from the user's `jac` or from a custom rule."""
    f = problem.objective
    if isinstance(problem, KKTProblem):
        f, constraints = problem.saddle.f, problem.saddle.constraints
        if any(part.pullback for part in constraints.parts) or modes.has_rules(constraints, x[:-1]):
            return True
    return f.joint is not None or f.has_rules


def _is_smooth(local: LocalProblem, polished: Polished) -> Scalar:
    """Whether g has no jump, and its Jacobian barely changes, within the uncertainty of x.

    That uncertainty is the Newton step plus a few rounding errors, to either side. Jacobians are
    compared by their products with `Findings.direction`.
    """
    space, findings, scaling = local.space, polished.findings, polished.scaling
    lengths = blockwise(lambda s: 4 * space.eps * jnp.where(s == 0, space.eps, s), polished.size)
    offset = vectors.add(findings.step, local.random(lengths, 1))

    def sample(side: Scalar) -> tuple[Vector, Vector]:
        point = local.shifted(side, offset)
        jacobian = Jacobian.at(local.objective, point, local.jacobian.symmetric).on(local.active)
        product = jacobian.multiply(findings.direction)
        return weigh(scaling.rows, local.free(local.g_at(point))), weigh(scaling.rows, product)

    def drift(products: jax.Array) -> jax.Array:
        # A kink in g lies to one side of x, whereas a singularity shows on both.
        return jnp.fmin(jnp.abs(products[1] - products[0]), jnp.abs(products[2] - products[0]))

    slopes, products = jax.lax.map(sample, space.scalar([0, 1, -1]))
    # On a kink of f, JAX's convention for the gradient may happen to give zero.
    jumps = weigh(scaling.columns, blockwise(lambda g: jnp.abs(g[1] - g[2]), slopes))
    largest = blockwise(
        lambda size, v: space.eps**0.5 * jnp.maximum(size, 1) + SIGNIFICANCE * jnp.abs(v),
        polished.size,
        offset,
    )
    jumped = any_marked(space, blockwise(jnp.greater, jumps, largest))
    return ~jumped & (space.max_norm(blockwise(drift, products)) <= MAX_DRIFT)


def _is_negligible(local: LocalProblem, polished: Polished, invertible: Scalar) -> Scalar:
    """Whether the Newton step is short, or follows only noise along a flat direction of f.

    The rounding of a stiff term can hide the slope of a soft one in every entry of g. Along the
    step the stiff term cancels, and the slope shows.
    """
    space, step = local.space, polished.findings.step
    length, size = space.max_norm(step), jnp.maximum(space.max_norm(polished.size), 1)
    short = length <= accuracy(space) * size
    lengths = blockwise(lambda s: 16 * space.eps * (s + length.astype(s.dtype)), polished.size)

    def slope(seed: Scalar) -> Scalar:
        point = local.shifted(1.0, local.random(lengths, seed))
        return space.dot(local.free(local.g_at(point)), step)

    slopes = jax.lax.map(slope, jnp.arange(6, dtype=jnp.int32))
    noisy = jnp.abs(slopes.mean()) <= SIGNIFICANCE * (slopes.max() - slopes.min())
    # A Hessian that cannot be inverted may owe its curvature to rounding, so that a short step
    # proves little. The slope must then be all noise or too small to matter to f, and the noise
    # must be too small to hide a slope that does matter.
    matters = accuracy(space) * jnp.maximum(jnp.abs(local.value), 1)
    level = short & (jnp.abs(slopes.mean()) * size <= matters * length)
    visible = space.eps**0.5 * space.dot(local.free(polished.noise), polished.size) <= matters
    return jnp.where(invertible, short, visible & (level | noisy))


def _matches_differences(local: LocalProblem, polished: Polished) -> Scalar:
    """Whether the Hessian is the derivative of the gradient.

    It is not if a custom rule uses values from code that JAX differentiates wrongly, such as a
    bisection. No length of step is safe from both noise and curvature, so each row need match for
    only one of several lengths.
    """
    space, multiply, rows = local.space, local.free_jacobian.multiply, polished.scaling.rows

    def matches(choice: tuple[Scalar, Scalar]) -> Vector:
        fraction, least = choice
        lengths = blockwise(lambda s: jnp.maximum(s, least.astype(s.dtype)), polished.size)
        v = local.random(lengths, 2)
        ahead, behind = local.shifted(fraction, v), local.shifted(-fraction, v)
        chord = vectors.subtract(ahead, behind)
        change = local.free(vectors.subtract(local.g_at(ahead), local.g_at(behind)))
        mismatch = magnitudes(vectors.subtract(change, multiply(chord)))
        terms = row_sizes(space, multiply, chord)
        return blockwise(lambda a, b: (a <= MAX_MISMATCH * b) & (b > 0), mismatch, terms)

    fractions = space.scalar([space.eps**power for power in (1 / 2, 1 / 3, 1 / 4)] * 2)
    matched = jax.lax.map(matches, (fractions, space.scalar([0] * 3 + [1] * 3)))
    wrong = blockwise(lambda m, scale: ~m.any(0) & (scale != 0), matched, rows)
    return ~any_marked(space, wrong)
