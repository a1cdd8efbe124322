"""Derivatives of a solution by the implicit function theorem. They are right or NaN.

At a solution g(x, θ) = 0, so ẋ = −(∂g/∂x)⁻¹(∂g/∂θ)θ̇. Unknowns held by a bound move with it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from cgjax.core import vectors
from cgjax.core.objective import Evaluation, conjugate
from cgjax.core.problem import Outcome, Problem
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, blockwise
from cgjax.implicit import regularity
from cgjax.implicit.chart import Chart
from cgjax.implicit.jacobian import Jacobian
from cgjax.implicit.regularity import Regularity
from cgjax.implicit.transposable import linear_solve, nan_unless
from cgjax.linalg import refinement


class _Solution(NamedTuple):
    x: Vector
    value: Scalar
    g: Vector
    aux: PyTree


def attach(problem: Problem, outcome: Outcome) -> Outcome:
    """Make an outcome differentiable in the problem's data. The values pass through untouched."""
    unread: dict[str, Any] = dict.fromkeys(("x0", "limits", "callback", "parts"))
    objective = problem.objective.warmed(outcome.aux)
    leaves, treedef = jax.tree.flatten(dataclasses.replace(problem, objective=objective, **unread))
    status = outcome.status
    # Anywhere else g is not zero, and the theorem says nothing.
    stationary = status == Status.CONVERGED.value
    if problem.limits.tol is not None:  # a tolerance may ask for more than rounding allows
        stationary |= status == Status.PRECISION_LOSS.value
    solution = _Solution(outcome.x, outcome.value, outcome.g, outcome.aux)
    return outcome._replace(**_identity(treedef, leaves, solution, stationary)._asdict())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(treedef: Any, leaves: list[Any], solution: _Solution, stationary: Scalar) -> Any:
    return solution


@functools.partial(_identity.defjvp, symbolic_zeros=True)
def _tangents(treedef: Any, primals: Any, tangents: Any) -> tuple[_Solution, _Solution]:
    leaves, _, stationary = primals
    solution = _identity(treedef, *primals)  # differentiable in turn, for higher derivatives
    problem, x = treedef.unflatten(leaves), solution.x
    space, symmetric = problem.space, not problem.settings.field
    frozen, frozen_x, frozen_g = jax.lax.stop_gradient((problem, x, solution.g))
    chart = Chart.at(frozen, frozen_x)
    found = regularity.examine(
        space,
        *chart.local(frozen, frozen_x),
        chart.gradient(frozen, frozen_x, frozen_g),
        symmetric,
        stationary,
        chart.slopes_held(frozen, frozen_x),
    )
    # Data that is not varied stays out, lest a kink or a callback in it spoil the derivative.
    varied = [i for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)]
    is_varied = treedef.unflatten([i in varied for i in range(len(leaves))])

    def along_theta(*theta: Any) -> Evaluation:
        """The evaluation at x, as that follows its manifolds and the bounds that hold it."""
        swaps = dict(zip(varied, theta, strict=True))
        moved = treedef.unflatten([swaps.get(*item) for item in enumerate(leaves)])
        on_manifolds = x
        if any(jax.tree.leaves(is_varied.manifolds)):
            on_manifolds = _follow(moved.manifolds.only(is_varied.manifolds).project(x), x)
        objective, box, u = chart.local(moved, on_manifolds)
        if found.active is not None and box is not None:
            u = _follow(found.active.place(box, u), u)
        return objective.evaluate(u)

    theta, theta_dot = ([source[i] for i in varied] for source in (leaves, tangents[0]))
    direct = jax.jvp(along_theta, theta, theta_dot)[1]
    objective, _, origin = chart.local(problem, x)
    jacobian = Jacobian.at(objective, origin, symmetric)
    free_dot = _solve(space, jacobian, found, vectors.scale(-1.0, direct.g))
    free_dot = blockwise(nan_unless, _determined(found), free_dot)
    indirect = jax.jvp(lambda u: objective.evaluate(u).aux, (origin,), (free_dot,))[1]
    x_dot, g_dot, aux_dot = jax.tree.map(_add, direct.aux, indirect)
    # f is stationary in the free unknowns, so its derivative needs no linear solve.
    value_dot = jnp.zeros_like(solution.value)
    if direct.value is not None:
        value_dot = nan_unless(stationary, direct.value.astype(space.dtype))
    return solution, _Solution(x_dot, value_dot, g_dot, aux_dot)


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
        wanted = found.invertible & found.strict
        b = blockwise(lambda block: jnp.where(wanted | ~jnp.isfinite(block), block, 0), b)
        x, error = refinement.solve(space, system, b, goal)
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
