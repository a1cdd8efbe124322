"""Adds to a result what follows from its point: the bounds that hold it, and its covariance."""

import dataclasses

import jax
import jax.numpy as jnp

from cgjax.core import flat, vectors
from cgjax.core.presenter import Presenter
from cgjax.core.problem import Problem
from cgjax.core.result import Result
from cgjax.core.summary import Place
from cgjax.core.vectors import Scalar, Vector
from cgjax.fitting import covariance as of_fit
from cgjax.fitting.cost import cost_of
from cgjax.implicit import hessian_covariance
from cgjax.implicit.transposable import without_derivative_unless


def added(
    presenter: Presenter, problem: Problem, result: Result, scatter: of_fit.Scatter | None = None
) -> Result:
    """The result of `Presenter.arrays`, with what the problem's bounds and settings call for.

    `scatter` says how the errors of a fit's data are known.
    """
    if problem.box is None and not problem.settings.covariance:
        return result
    layout = presenter.layout
    x = layout.pack(result.x)
    if problem.box is not None:
        places = vectors.blockwise(_places, x, *problem.box)
        result = dataclasses.replace(result, _places=layout.leaves(places))
    if not problem.settings.covariance:
        return result

    if presenter.is_fit:
        matrix = of_fit.covariance(problem, x, result.aux, scatter or of_fit.Scatter())
        cost = cost_of(problem)
        result = dataclasses.replace(
            result, _rows=jnp.int32(cost.real_rows(cost.residuals_in(result.aux)))
        )
    else:
        rows = result.multipliers and jnp.concatenate([v.ravel() for v in result.multipliers])
        warmed = dataclasses.replace(problem, objective=problem.objective.warmed(result.aux))
        matrix = hessian_covariance.covariance(warmed, x, rows)
    matrix = finite_or_underived(problem, result.success, matrix)
    variances = jnp.diagonal(matrix)
    # The error of a fixed unknown stays 0, where a square root would have an infinite slope.
    errors = jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))
    if not _is_in_order(presenter):
        order = _order_of_leaves(presenter, x)
        matrix = matrix[order][:, order]
    return dataclasses.replace(result, cov=matrix, stderr=layout.leaves(flat.unflatten(errors, x)))


def finite_or_underived(problem: Problem, success: Scalar, array: jax.Array) -> jax.Array:
    """The array, or NaN after a failure. An entry that is not finite has the derivative NaN."""
    array = jnp.where(success, array, jnp.nan)
    data = jax.tree.leaves((problem.objective, problem.box, problem.constraints))
    return without_derivative_unless(jnp.isfinite(array), array, data)


def _places(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    x, lower, upper = x.real, lower.real, upper.real
    cases = (
        (lower == upper, Place.FIXED),
        (x <= lower, Place.AT_LOWER),
        (x >= upper, Place.AT_UPPER),
    )
    return vectors.first_of(*cases, otherwise=Place.FREE).astype(jnp.int8)


def _is_in_order(presenter: Presenter) -> bool:
    leaves = [index for block in presenter.layout.blocks for index in block]
    return leaves == sorted(leaves)


def _order_of_leaves(presenter: Presenter, like: Vector) -> jax.Array:
    """For each entry in the order of `ravel_pytree`, its index in the solver's vector."""
    numbers = jnp.arange(sum(block.size for block in like))
    indices = flat.unflatten(
        numbers, tuple(jnp.zeros(block.shape, numbers.dtype) for block in like)
    )
    return jnp.concatenate([v.ravel() for v in presenter.layout.leaves(indices) if v is not None])
