"""Derivatives of a solution by the implicit function theorem. They are right or NaN.

At a solution g(x, θ) = 0, so ẋ = −(∂g/∂x)⁻¹(∂g/∂θ)θ̇. Unknowns held by a bound move with it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from cgjax.core import vectors
from cgjax.core.objective import conjugate
from cgjax.core.problem import Outcome, Problem
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, blockwise
from cgjax.implicit import regularity
from cgjax.implicit.jacobian import Jacobian
from cgjax.implicit.regularity import Regularity
from cgjax.implicit.transposable import linear_solve
from cgjax.linalg import refinement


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
    solution = _Solution(outcome.x, outcome.value, outcome.g, outcome.aux)
    return outcome._replace(**_identity(static, leaves, solution, stationary)._asdict())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(static: _Static, leaves: list[Any], solution: _Solution, stationary: Scalar) -> Any:
    return solution


@functools.partial(_identity.defjvp, symbolic_zeros=True)
def _tangents(static: _Static, primals: Any, tangents: Any) -> tuple[_Solution, _Solution]:
    leaves, _, stationary = primals
    solution = _identity(static, *primals)  # differentiable in turn, for higher derivatives
    space, x = static.space, solution.x
    objective, box = static.treedef.unflatten(leaves)
    frozen = jax.lax.stop_gradient((objective, box, x, solution.g))
    found = regularity.examine(space, *frozen, static.symmetric, stationary)
    # Data that is not varied stays out, lest a kink or a callback in it spoil the derivative.
    varied = [i for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)]

    def along_theta(*theta: Any) -> tuple[Vector, Any]:
        """x with its held unknowns following their bounds, and the evaluation there."""
        swaps = dict(zip(varied, theta, strict=True))
        objective, box = static.treedef.unflatten([swaps.get(*item) for item in enumerate(leaves)])
        point = x if found.active is None else _follow(found.active.place(box, x), x)
        return point, objective.evaluate(point)

    theta, theta_dot = ([source[i] for i in varied] for source in (leaves, tangents[0]))
    held_dot, direct = jax.jvp(along_theta, theta, theta_dot)[1]
    jacobian = Jacobian.at(objective, x, static.symmetric)
    free_dot = _solve(space, jacobian, found, vectors.scale(-1.0, direct.g))
    free_dot = blockwise(_nan_unless, _determined(found), free_dot)
    indirect = jax.jvp(lambda x: objective.evaluate(x)[1:], (x,), (free_dot,))[1]
    g_dot, aux_dot = jax.tree.map(_add, (direct.g, direct.aux), indirect)
    # f is stationary in the free unknowns, so its derivative needs no linear solve.
    value_dot = jnp.zeros_like(solution.value)
    if direct.value is not None:
        value_dot = _nan_unless(stationary, direct.value.astype(space.dtype))
    return solution, _Solution(blockwise(jnp.add, free_dot, held_dot), value_dot, g_dot, aux_dot)


@jax.custom_jvp
def _follow(leader: Vector, x: Vector) -> Vector:
    """x, with the derivative of a point close to it."""
    return x


_follow.defjvp(lambda primals, tangents: (_follow(*primals), tangents[0]))


def _determined(found: Regularity) -> Vector:
    """Marks the unknowns whose derivative the theorem gives."""
    # An unknown that g does not feel could be anywhere, but does not disturb the others.
    free = blockwise(lambda scale: found.invertible & (scale != 0), found.scaling.columns)
    known = free if found.active is None else blockwise(jnp.logical_or, free, found.active.held)
    return blockwise(lambda marks: marks & found.strict, known)


def _solve(space: Space, jacobian: Jacobian, found: Regularity, b: Vector) -> Vector:
    """(∂g/∂x)⁻¹b on the free unknowns, as a linear function that JAX can transpose."""
    jacobian, accuracy = jacobian.on(found.active), regularity.accuracy(space)
    goal = jnp.maximum(space.eps**0.65 / found.condition, 2 * space.eps)

    def checked(system: refinement.System, b: Vector) -> Vector:
        # Without a derivative there is nothing to solve for, but a NaN in b must pass through.
        wanted = space.scalar(found.invertible & found.strict)
        x, error = refinement.solve(space, system, vectors.scale(wanted, b), goal)
        accurate = (error == 0) | (found.condition * error <= accuracy)
        return blockwise(lambda block: jnp.where(accurate, block, jnp.nan), x)

    def solve(b: Vector) -> Vector:
        return checked(jacobian.system(found.scaling), b)

    def solve_transposed(b: Vector) -> Vector:
        if jacobian.symmetric:  # JAX's transpose of a complex map is the conjugate of its adjoint
            return conjugate(solve(conjugate(b)))
        return checked(jacobian.transposed(b).system(found.scaling.transposed()), b)

    if found.active is not None:  # the slope against a bound may be infinite
        b = vectors.choose(found.strict, found.active.project(b), b)
    own_transpose = jacobian.symmetric and not any(map(jnp.iscomplexobj, b))
    return linear_solve(jacobian.multiply, b, solve, None if own_transpose else solve_transposed)


def _add(a: Any, b: Any) -> Any:
    return np.zeros(a.shape, a.dtype) if a.dtype == jax.dtypes.float0 else a + b


def _nan_unless(valid: jax.Array, tangent: jax.Array) -> jax.Array:
    """NaN unless `valid`. In reverse zero stays zero, so that what is masked out does no harm."""
    return linear_solve(
        lambda t: t,
        (tangent,),
        lambda t: (jnp.where(valid, t[0], jnp.nan),),
        lambda t: (jnp.where(valid | (t[0] == 0), t[0], jnp.nan),),
    )[0]
