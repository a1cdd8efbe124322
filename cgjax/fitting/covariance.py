"""The covariance of fitted unknowns, as SciPy's `curve_fit` defines it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import PyTree, Scalar, Vector
from cgjax.fitting.cost import cost_of, in_unit
from cgjax.fitting.jacobian import ByColumns, Linearised, lengths
from cgjax.linalg import orthogonal
from cgjax.linalg.sampling import random_vector
from cgjax.xla import one_kernel

# The data count as not determining the unknowns if the condition number of J, with columns of
# length 1, exceeds 1/eps over this. Rounding would then leave no correct digit to rely on.
MARGIN = 30.0
# The scatter of the data cannot be measured if rounding makes up this share of its square.
MOST_ROUNDING = 0.1
# The rounding of the residuals is measured over a relative move of x by this many roundings.
MOVE = 8.0
# Two terms that cancel leave an error of about this many roundings of their summed sizes, which is
# the standard deviation of rounding one of them.
CANCELLATION = 0.1


class Scatter(NamedTuple):
    """How the errors of the data are known.

    Attributes:
        is_absolute: Whether the residuals are in units of those errors. If not, the covariance is
            scaled by their variance.
        spread: The length of the data's variation about their mean, weighted as r is. None takes
            that of J·x, which is the same for a linear model.
    """

    is_absolute: bool = False
    spread: Scalar | None = None


def covariance(problem: Problem, x: Vector, outputs: PyTree, scatter: Scatter) -> jax.Array:
    """(JᵀJ)⁻¹ on the unknowns that are not fixed, or inf where the precision cannot give it.

    `outputs` is the `aux` of the cost at x.
    """
    unit = cost_of(problem).unit_for(problem.space, jax.lax.stop_gradient(outputs))
    problem = in_unit(dataclasses.replace(problem, callback=None), jax.lax.stop_gradient(unit))

    def compute(data: tuple[Problem, Vector, Scalar | None]) -> jax.Array:
        return _covariance(*data[:2], scatter._replace(spread=data[2]))

    data = problem, x, scatter.spread
    return (
        compute(data) if problem.settings.stepped else one_kernel.differentiable_call(compute, data)
    )


def _covariance(problem: Problem, x: Vector, scatter: Scatter) -> jax.Array:
    space, cost = problem.space, cost_of(problem)
    linear = ByColumns.at(problem, x, space.eps)
    columns = linear.columns()
    is_free = jnp.ones(len(columns), bool)
    if problem.box is not None:
        is_free = flat.flatten(space, problem.box.lower) < flat.flatten(space, problem.box.upper)
    sizes = lengths(jax.lax.stop_gradient(columns))
    units = jnp.where(is_free & jnp.isfinite(1 / sizes), 1 / sizes, 0)
    basis = orthogonal.basis(columns * units[:, None], MARGIN * space.eps)
    free = jnp.sum(is_free, dtype=jnp.int32)
    is_known = (basis.rank == free) & (abs(basis.recipes).max() < 1 / (MARGIN * space.eps))

    assert cost.unit is not None
    deviation = 1 / cost.unit
    if not scatter.is_absolute:
        given = scatter.spread
        spread = _spread(space, x, columns) if given is None else space.scalar(given) / cost.unit
        freedom = (cost.real_rows(linear.residuals) - free).astype(space.dtype)
        # What a further step could remove is due to the rounding of x, and is not scatter.
        residual = flat.flatten(space, linear.weighted_residuals())
        roundings = jnp.where(is_free, space.eps * sizes * flat.flatten(space, x), 0)
        removable = jnp.minimum(
            jnp.sum(flat.multiply(basis.q, residual) ** 2), jnp.sum(roundings**2)
        )
        removable = jax.lax.stop_gradient(removable) if cost.scale is None else space.scalar(0)
        squares = jnp.maximum(2 * space.scalar(cost.of_residuals(linear.residuals)) - removable, 0)
        deviation = jnp.sqrt(squares / jnp.maximum(freedom, 1))
        # Data without noise leave nothing but rounding, and errors that are as good as zero.
        is_exact = jnp.sqrt(squares) <= space.eps ** (2 / 3) * spread
        is_scatter = _rounding(linear, columns, is_free) ** 2 <= MOST_ROUNDING * squares
        is_known &= (freedom > 0) & (is_scatter | is_exact)

    scales = deviation * units
    matrix = flat.multiply(basis.recipes.T, basis.recipes) * scales[:, None] * scales[None]
    # A variance can underflow where its error would not, and must not then pass for zero.
    is_lost = (orthogonal.diagonal(matrix) < jnp.finfo(space.dtype).tiny) & (deviation > 0)
    is_unknown = is_free & (is_lost | ~is_known)
    is_undefined = (is_unknown[:, None] | is_unknown[None]) & is_free[:, None] & is_free[None]
    return jnp.where(is_undefined, jnp.inf, matrix)


def _spread(space: Space, x: Vector, columns: jax.Array) -> Scalar:
    """The length of the variation of J·x about its mean. Rows of zeros may be only padding."""
    values = flat.multiply(flat.flatten(space, x), columns)
    mean = jnp.sum(values) / jnp.maximum(jnp.sum((values != 0).astype(space.dtype)), 1)
    return jax.lax.stop_gradient(flat.length(jnp.where(values != 0, values - mean, 0)))


def _rounding(linear: Linearised, columns: jax.Array, is_free: jax.Array) -> Scalar:
    """The length of the rounding error of r, from what J does not explain of a very short move."""
    problem, space = linear.problem, linear.problem.space
    x = flat.flatten(space, linear.x)
    (signs,) = random_vector(Space.of((x,)), (x,), 0)
    moved = problem.inside(flat.unflatten(x + MOVE * space.eps * signs * x, linear.x))
    change = linear.change_to(cost_of(problem).residuals(moved))
    # The difference holds the errors of two evaluations.
    error = (change - flat.multiply(flat.flatten(space, moved) - x, columns)) / 2**0.5
    terms = x[:, None] * columns
    cancelled = jnp.sum(abs(terms), 0) - abs(jnp.sum(terms, 0))
    if problem.box is not None:
        # The terms of fixed unknowns do not move, but their errors count where others cancel them.
        fixed = jnp.sum(jnp.where(is_free[:, None], 0, abs(terms)), 0)
        error = abs(error) + space.eps / 2 * jnp.minimum(fixed, cancelled)
    # Over a narrow range of data, such as years, so short a move may leave the errors as they were.
    least = CANCELLATION * space.eps * jnp.linalg.norm(cancelled)
    return jax.lax.stop_gradient(jnp.maximum(jnp.linalg.norm(error), least))
