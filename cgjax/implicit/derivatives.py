"""Derivatives of a solution by the implicit function theorem. They are right or NaN.

At a solution g(x, θ) = 0, so ẋ = −(∂g/∂x)⁻¹(∂g/∂θ)θ̇. Unknowns held by a bound move with it.
How the solve ended is never read: `polishing` and `regularity` examine the point itself.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core import vectors
from cgjax.core.objective import Evaluation
from cgjax.core.problem import Limits, Outcome, Problem, RootOutcome, RootProblem
from cgjax.core.space import Space
from cgjax.core.vectors import PyTree, Scalar, Vector, blockwise
from cgjax.implicit import envelope, kkt, modes, polishing, regularity
from cgjax.implicit.chart import Chart
from cgjax.implicit.jacobian import Jacobian
from cgjax.implicit.local import LocalProblem
from cgjax.implicit.regularity import Regularity
from cgjax.implicit.solves import accuracy
from cgjax.implicit.transposable import depending_on, is_varied, linear_solve, with_tangent_of
from cgjax.linalg import refinement
from cgjax.linalg.equilibration import Scaling
from cgjax.xla.one_kernel.closures import as_one_kernel


class _Solution(NamedTuple):
    """The fields of an `Outcome` that have derivatives."""

    x: Vector
    value: Scalar
    g: Vector
    aux: PyTree


def attach(problem: Problem, outcome: Outcome) -> Outcome:
    """Make an outcome differentiable in the problem's data. The values pass through untouched."""
    if problem.settings.stepped:  # Nothing differentiates a plain call.
        return outcome
    if problem.constraints is not None:
        restated, at_solution = kkt.restate(problem, outcome)
        return kkt.read_back(restated, attach(restated, at_solution), outcome)
    # The solution depends on neither the start nor the limits, so they get no derivative.
    unused: dict[str, Any] = dict.fromkeys(("x0", "callback"))
    objective = problem.objective.warmed(outcome.aux)
    limits = Limits(jax.lax.stop_gradient(problem.limits.tol), None)  # type: ignore[arg-type]
    problem = dataclasses.replace(problem, objective=objective, limits=limits, **unused)
    leaves, treedef = jax.tree.flatten(problem)
    solution = _Solution(outcome.x, outcome.value, outcome.g, outcome.aux)
    return outcome._replace(**_identity(treedef, leaves, solution)._asdict())


def attach_to_root(problem: RootProblem, outcome: RootOutcome) -> RootOutcome:
    """Make a root differentiable in the problem's data."""
    x, residual, aux, status, nit, nfev, *_ = outcome
    as_gradient = Outcome(x, problem.space.scalar(jnp.nan), residual, aux, status, nit, nfev, nfev)
    attached = attach(problem.as_gradient(), as_gradient)
    return outcome._replace(x=attached.x, residual=attached.g, aux=attached.aux)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(treedef: Any, leaves: list[Any], solution: _Solution) -> Any:
    """`solution`, as a function of the flattened problem. `_tangents` is its derivative rule."""
    return solution


@functools.partial(_identity.defjvp, symbolic_zeros=True)
@modes.explained()
def _tangents(treedef: Any, primals: Any, tangents: Any) -> tuple[_Solution, _Solution]:
    leaves, returned = primals
    # Calling `_identity` again gives higher derivatives the same rule.
    solution = _identity(treedef, *primals)
    problem = treedef.unflatten(leaves)
    space = problem.space
    chart, polished, checks = _examine(*jax.lax.stop_gradient((problem, returned.x)))
    x = with_tangent_of(solution.x, polished.x)

    # Data that is not varied is not differentiated, as a kink or a callback could spoil the result.
    varied = [i for i, t in enumerate(tangents[0]) if is_varied(t)]
    marks = treedef.unflatten([i in varied for i in range(len(leaves))])

    def along_theta(theta: list[Any]) -> Evaluation:
        """The evaluation as a function of θ. x moves only with its manifolds and active bounds."""
        swaps = dict(zip(varied, theta, strict=True))
        moved = treedef.unflatten([swaps.get(*item) for item in enumerate(leaves)])
        on_manifolds = x
        if any(jax.tree.leaves(marks.manifolds)):
            on_manifolds = with_tangent_of(moved.manifolds.only(marks.manifolds).project(x), x)
        objective, box, u = chart.local(_with_rules(moved), on_manifolds)
        if checks.active is not None and box is not None:
            u = with_tangent_of(checks.active.place(box, u), u)
        return objective.evaluate(u)

    # Each tangent is the sum of a direct part, with the free unknowns fixed, and an indirect part
    # from their motion `free_dot`.
    theta, theta_dot = ([source[i] for i in varied] for source in (leaves, tangents[0]))
    at_x, direct = modes.jvp(along_theta, theta, theta_dot)
    jacobian = LocalProblem.at(problem, chart, x).jacobian.on(checks.active)
    only_if, b = functools.partial(depending_on, theta, theta_dot), vectors.scale(-1.0, direct.g)
    if len(b) > 1:
        # JAX cannot transpose a linear solve if some block of its right side is independent of θ.
        b = tuple(only_if(jnp.asarray(True), block) for block in b)
    free_dot = _solve(space, jacobian, checks, b)
    free_dot = blockwise(only_if, _determined(checks), free_dot)
    objective, _, origin = chart.local(_with_rules(problem), x)
    indirect = modes.jvp(
        lambda u: Evaluation(None, (), objective.evaluate(u).aux), origin, free_dot
    )
    x_dot, g_dot, aux_dot = jax.tree.map(_add, direct.aux, indirect[1].aux)
    value_dot = jnp.zeros_like(solution.value)
    if direct.value is not None:
        value_dot = only_if(*envelope.tangent(space, jacobian, checks, polished.size, at_x, direct))

    def unknown(tangent: Any) -> Any:
        return only_if(jnp.asarray(False), tangent) if is_varied(tangent) else tangent

    if not problem.objective.closed_rules:
        # The tangents of the value and `aux` would bypass the user's custom rules, so they are NaN.
        value_dot, aux_dot = jax.tree.map(unknown, (value_dot, aux_dot))
    if carried := len(problem.objective.carry):
        # The carry, with which `aux` ends, was computed as a constant although it is not one.
        aux_dot = [*aux_dot[:-carried], *map(unknown, aux_dot[-carried:])]
    return solution, _Solution(x_dot, value_dot, g_dot, aux_dot)


def _examine(problem: Problem, x: Vector) -> tuple[Chart, polishing.Polished, Regularity]:
    """The exact solution beside x, and what holds there."""

    def examine(x: Vector) -> tuple[Chart, polishing.Polished, Regularity]:
        chart = Chart.at(problem, x)
        polished = polishing.polish(problem, chart, x)
        return chart, polished, regularity.examine(problem, chart, polished)

    return as_one_kernel(examine)(x)


def _with_rules(problem: Problem) -> Problem:
    return dataclasses.replace(problem, objective=modes.with_rules(problem.objective))


def _determined(checks: Regularity) -> Vector:
    """Marks the unknowns whose derivative the theorem gives."""
    # An unknown on which g does not depend is undetermined, but does not affect the others.
    free = blockwise(lambda scale: checks.invertible & (scale != 0), checks.scaling.columns)
    known = free if checks.active is None else blockwise(jnp.logical_or, free, checks.active.held)
    return blockwise(lambda marks: marks & checks.strict, known)


def _solve(space: Space, jacobian: Jacobian, checks: Regularity, b: Vector) -> Vector:
    """(∂g/∂x)⁻¹b on the free unknowns, as a linear function that JAX can transpose."""
    # The error of a solve is its backward error times the condition, so the goal allows for that.
    goal = jnp.maximum(space.eps**0.65 / checks.condition, 2 * space.eps)

    def solve(matrix: Jacobian, scaling: Scaling, b: Vector) -> Vector:
        # Without a derivative there is nothing to solve for, but a NaN in b must pass through.
        wanted = checks.invertible & checks.strict
        b = blockwise(lambda block: jnp.where(wanted | ~jnp.isfinite(block), block, 0), b)
        request = refinement.Request.exact(space, b, goal)
        x, error = refinement.solve(space, matrix, scaling, request)
        accurate = (error == 0) | (checks.condition * error <= accuracy(space))
        return blockwise(lambda block: jnp.where(accurate, block, jnp.nan), x)

    def solve_transposed(b: Vector) -> Vector:
        return solve(jacobian.transposed(b), checks.scaling.transposed(), b)

    forward = as_one_kernel(functools.partial(solve, jacobian, checks.scaling))
    backward = None if jacobian.symmetric else as_one_kernel(solve_transposed)
    if checks.active is not None:
        # The rows of held unknowns are dropped, as the slope against a bound may be infinite.
        b = vectors.choose(checks.strict, checks.active.project(b), b)
    return linear_solve(jacobian.multiply, b, forward, backward)


def _add(a: Any, b: Any) -> Any:
    """The sum of two tangents. Those of integer leaves have the type float0, which has no sum."""
    return np.zeros(a.shape, a.dtype) if a.dtype == jax.dtypes.float0 else a + b
