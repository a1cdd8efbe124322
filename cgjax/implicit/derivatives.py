"""Derivatives of a solution by the implicit function theorem.

At a solution g(x, θ) = 0, so ẋ = −(∂g/∂x)⁻¹(∂g/∂θ)θ̇. Unknowns held by a bound move with it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from cgjax.core import vectors
from cgjax.core.box import without
from cgjax.core.objective import conjugate
from cgjax.core.problem import Outcome, Problem
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, blockwise
from cgjax.linalg import linear


class _Solution(NamedTuple):
    x: Vector
    value: Scalar
    g: Vector
    aux: PyTree


class _Static(NamedTuple):
    treedef: Any  # of the objective and the box
    space: Space
    symmetric: bool


def attach(problem: Problem, outcome: Outcome) -> Outcome:
    """Make an outcome differentiable in the problem's data. The values pass through untouched."""
    leaves, treedef = jax.tree.flatten((problem.objective, problem.box))
    static = _Static(treedef, problem.space, symmetric=not problem.settings.field)
    status = outcome.status
    # Anywhere else g is not zero, and the theorem says nothing.
    stationary = status == Status.CONVERGED.value
    if problem.limits.tol is not None:  # a tolerance may ask for more than rounding allows
        stationary |= status == Status.PRECISION_LOSS.value
    solution = _identity(static, leaves, _Solution(*outcome[:4]), stationary)
    return outcome._replace(**solution._asdict())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(static: _Static, leaves: list[Any], solution: _Solution, stationary: Scalar) -> Any:
    return solution


@functools.partial(_identity.defjvp, symbolic_zeros=True)
def _tangents(static: _Static, primals: Any, tangents: Any) -> tuple[_Solution, _Solution]:
    leaves, _, stationary = primals
    solution = _identity(static, *primals)  # differentiable in turn, for higher derivatives
    space, x = static.space, solution.x
    # Data that is not varied stays out, lest a kink or a callback in it spoil the derivative.
    varied = [i for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)]
    theta, theta_dot = [leaves[i] for i in varied], [tangents[0][i] for i in varied]

    def assemble(theta: list[Any]) -> Any:
        swaps = dict(zip(varied, theta, strict=True))
        return static.treedef.unflatten([swaps.get(i, leaf) for i, leaf in enumerate(leaves)])

    objective, box = assemble(theta)
    held = None if box is None else box.binding(x, solution.g)

    def free(v: Vector) -> Vector:
        return v if held is None else without(held, v)

    def along_theta(theta: list[Any]) -> tuple[Vector, Any]:
        """x with its held unknowns following their bounds, and the evaluation there."""
        objective, box = assemble(theta)
        point = x
        if held is not None:
            edge = blockwise(lambda g, low, high: jnp.where(g > 0, low, high), solution.g, *box)
            point = blockwise(jnp.where, held, edge, x)
        return point, objective.evaluate(point)

    (edge_dot, direct) = jax.jvp(along_theta, (theta,), (theta_dot,))[1]
    _, along_x = jax.linearize(lambda x: objective.evaluate(x)[1:], x)

    def multiply(v: Vector) -> Vector:
        return free(along_x(free(v))[0])

    if static.symmetric:
        precondition = objective.precondition and (lambda v: free(objective.precondition(x, v)))
        attempt = functools.partial(linear.conjugate_gradient, space, precondition)
    else:
        attempt = functools.partial(linear.conjugate_residual, space)
    solve = functools.partial(linear.checked_solve, space, attempt, stationary)

    # JAX's transpose of a complex map is not its adjoint; conjugation turns one into the other.
    def solve_transposed(transposed: linear.Operator, b: Vector) -> Vector:
        if static.symmetric:
            return conjugate(solve(multiply, conjugate(free(b))))
        return solve(transposed, b)

    b = vectors.scale(-1.0, free(direct.g))
    if static.symmetric and not any(map(jnp.iscomplexobj, x)):
        x_dot = jax.lax.custom_linear_solve(multiply, b, solve, symmetric=True)
    else:
        x_dot = jax.lax.custom_linear_solve(multiply, b, solve, solve_transposed)
    x_dot = free(x_dot)
    g_dot, aux_dot = jax.tree.map(_add, (direct.g, direct.aux), along_x(x_dot))
    # f is stationary in the free unknowns, so its derivative needs no linear solve.
    value_dot = jnp.zeros_like(solution.value)
    if direct.value is not None:
        value_dot = _void_unless(stationary, direct.value.astype(space.dtype))
    return solution, _Solution(blockwise(jnp.add, x_dot, edge_dot), value_dot, g_dot, aux_dot)


def _add(a: Any, b: Any) -> Any:
    return np.zeros(a.shape, a.dtype) if a.dtype == jax.dtypes.float0 else a + b


def _void_unless(valid: Scalar, tangent: Scalar) -> Scalar:
    """NaN unless `valid`, but zero stays zero, so that masked-out lanes do no harm in reverse."""
    return jax.lax.custom_linear_solve(
        lambda t: t, tangent, lambda _, t: jnp.where(valid | (t == 0), t, jnp.nan), symmetric=True
    )
