"""The covariance of fitted unknowns, as SciPy's `curve_fit` defines it."""

import dataclasses

import jax
import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector
from cgjax.fitting.jacobian import Linearised, lengths
from cgjax.linalg import orthogonal
from cgjax.xla import one_kernel

# The data count as not determining the unknowns if the condition number of J, with columns of
# length 1, exceeds 1/eps over this. Rounding would then leave no correct digit to rely on.
MARGIN = 100.0


def covariance(problem: Problem, x: Vector, cost: Scalar, absolute: bool) -> jax.Array:
    """(JᵀJ)⁻¹, or inf if there is none. Unless `absolute`, it is scaled by the variance of r."""
    data = dataclasses.replace(problem, callback=None), x, cost
    return one_kernel.differentiable_call(lambda data: _covariance(absolute, *data), data)


def _covariance(absolute: bool, problem: Problem, x: Vector, cost: Scalar) -> jax.Array:
    space = problem.space
    columns = Linearised.at(problem, x, space.eps).columns()
    size, count = columns.shape
    units = lengths(jax.lax.stop_gradient(columns))
    units = 1 / jnp.where(units > 0, units, 1)
    r = orthogonal.factor(columns * units[:, None], jnp.zeros_like(columns[0]), space.eps).r
    # A zero pivot is replaced, so that one singular fit does not put NaN into a batch's derivative.
    identity, singular = jnp.eye(size, dtype=space.dtype), (jnp.diagonal(r) == 0).any()
    r = jnp.where(singular, identity, r)
    inverse = jax.vmap(orthogonal.solve_upper, (None, 0))(r, identity)
    singular |= ~(jnp.abs(inverse).max() < 1 / (MARGIN * space.eps))
    inverse *= units[None]
    matrix = flat.multiply(inverse.T, inverse)
    if not absolute:
        matrix *= 2 * cost / max(count - size, 1)
    return jnp.where(singular | (not absolute and count <= size), jnp.inf, matrix)
