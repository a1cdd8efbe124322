"""The covariance of the unknowns that minimise a negative log likelihood: the inverse Hessian."""

import jax
import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.constraints import Constraints
from cgjax.core.objective import Evaluation, Objective
from cgjax.core.problem import Problem
from cgjax.core.requests import request
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Vector
from cgjax.implicit.jacobian import Jacobian
from cgjax.linalg import orthogonal

# The Hessian counts as singular if, with a unit diagonal, its condition exceeds 1/eps over this.
MARGIN = 30.0
# Products with the Hessian are made this many at a time.
AT_ONCE = 64


def covariance(problem: Problem, x: Vector, multipliers: jax.Array | None) -> jax.Array:
    """The inverse Hessian on the unknowns that are not fixed, or inf if that is no covariance.

    With equality constraints, it is that of the Lagrangian along them. Inequalities and bounds that
    leave room are ignored, as errors at a limit have no such meaning.
    """
    space, objective = problem.space, problem.objective
    if (hessp := objective.hessp) is None:
        hessian = request(_of_gradient, objective.without_operators(), space, x)
    else:
        hessian = _columns(space, lambda v: hessp(*objective.carry, x, v), x, None)
    is_free = jnp.ones(len(hessian), bool)
    if problem.box is not None:
        is_free = flat.flatten(space, problem.box.lower) < flat.flatten(space, problem.box.upper)
    normals = None
    if problem.constraints is not None:
        bends, normals = request(_of_equations, problem.constraints, space, x, multipliers)
        hessian -= bends
    are_free = is_free[:, None] & is_free[None]
    hessian = jnp.where(are_free, hessian, 0)

    curvatures = jax.lax.stop_gradient(abs(jnp.diagonal(hessian)))
    units = jnp.where(curvatures > 0, curvatures, 1) ** -0.5 * is_free.astype(space.dtype)
    along, identity = jnp.diag(is_free.astype(space.dtype)), jnp.eye(len(units), dtype=space.dtype)
    if normals is not None:
        normals = normals * units[None]
        lengths = jax.lax.stop_gradient(jnp.linalg.norm(normals, axis=1, keepdims=True))
        q = orthogonal.basis(normals / jnp.where(lengths > 0, lengths, 1), MARGIN * space.eps).q
        along -= flat.multiply(q.T, q)
    scaled = flat.multiply(along, flat.multiply(hessian * units[:, None] * units[None], along))
    factor = jnp.linalg.cholesky(scaled + (identity - along))
    root = jax.scipy.linalg.solve_triangular(factor, along, lower=True)
    inverse = flat.multiply(root.T, root)
    is_known = jnp.sum(jnp.diagonal(inverse)) < 1 / (MARGIN * space.eps)
    return jnp.where(
        are_free, jnp.where(is_known, inverse * units[:, None] * units[None], jnp.inf), 0
    )


def _columns(space: Space, multiply: Operator, like: Vector, at_once: int | None) -> jax.Array:
    def column(unit: jax.Array) -> jax.Array:
        return flat.flatten(space, multiply(flat.unflatten(unit, like)))

    identity = jnp.eye(space.size, dtype=space.dtype)
    if at_once is not None and space.size <= at_once:
        return jax.vmap(column)(identity)
    return jax.lax.map(column, identity, batch_size=at_once)


def _of_gradient(objective: Objective, space: Space, x: Vector) -> jax.Array:
    return _columns(space, Jacobian.at(objective, x, symmetric=True).multiply, x, AT_ONCE)


def _of_equations(
    constraints: Constraints, space: Space, x: Vector, multipliers: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The Hessian of λᵀc and the Jacobian of c, with zeros for the rows that are no equations."""
    is_equation = (constraints.lower == constraints.upper).astype(space.dtype)

    def pull(x: Vector) -> Evaluation:
        return Evaluation(None, constraints.linearised(x)[1](is_equation * multipliers), [])

    pullback = constraints.linearised(x)[1]
    normals = jax.vmap(lambda unit: flat.flatten(space, pullback(unit)))(jnp.diag(is_equation))
    return _of_gradient(Objective(None, pull), space, x), normals
