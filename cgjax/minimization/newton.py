"""Newton's model, whose matrix is the Hessian of f, minimised by truncated conjugate gradients."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.branching import update_if
from cgjax.core.objective import Evaluation, Iterate, Objective
from cgjax.core.problem import Problem
from cgjax.core.requests import request_operators
from cgjax.core.vectors import Operator, Scalar, Vector, choose, magnitudes
from cgjax.geometry.protocol import Geometry
from cgjax.implicit.jacobian import Jacobian
from cgjax.linalg.sampling import random_vector
from cgjax.minimization.asking import TINY_STEP
from cgjax.trust_region import bounded, steihaug
from cgjax.trust_region.protocol import Path, Plan, Request
from cgjax.trust_region.steihaug import Steihaug

# The search for negative curvature at a stationary point makes at most this many products.
SADDLE_PRODUCTS = 30
# The fall that negative curvature promises must be this many times what the gradient does. Less
# than that is found even beside a circle of minima.
SADDLE_MARGIN = 10.0


@dataclasses.dataclass(frozen=True)
class NewtonCG:
    """Newton-CG in a trust region. `trust_region.protocol.Model` describes the methods.

    CG sees only the directions that the gradient leads to, so it can converge to a saddle. Before
    the solve ends, CG therefore runs once more, from a random vector. The memory says whether it
    already has.
    """

    bends, finds_saddles, leaves_edges = False, True, True

    def init(self, problem: Problem, x: Vector) -> Scalar:
        return jnp.asarray(False)

    def sample(self, problem: Problem, x: Vector) -> Any:
        return _euclidean_hessian(problem, [], x)(x)

    def plan(
        self, problem: Problem, geometry: Geometry, memory: Scalar, at: Iterate, request: Request
    ) -> Plan:
        space, face, extent = problem.space, geometry.face(at.x, at.g), geometry.extent(at.x)
        multiply, g = _hessian(problem, geometry, at), face.gradient(at.g)
        reach = jnp.maximum(request.size, 1)
        radius = jnp.where(request.radius > 0, request.radius, reach)
        precondition = problem.objective.warmed(at.aux).preconditioner_at(at.x)
        forcing = steihaug.forcing(space, at.norm, request.peak_norm)
        # An iterate that meets `tol` needs no step.
        pull = choose(request.meets_tol, vectors.zeros_like(g), g)
        subproblem = Steihaug(problem, pull, multiply, precondition, None, radius, forcing)
        step, curvature, products, _ = bounded.solve(problem, subproblem, at.x, g, face.restrict)[0]
        path = Path(
            step=step,
            bend=None,
            slope=space.dot(g, step),
            curvature=curvature,
            length=space.length(step),
            radius=radius,
            first_alpha=space.scalar(1),
            sensitivity=space.dot(magnitudes(g), magnitudes(extent)),
            leaves_saddle=jnp.bool(False),
        )

        def away_from_saddle(carry: tuple[Path, Scalar]) -> tuple[Path, Scalar]:
            start, limit = (
                face.restrict(random_vector(space, g, 0)),
                min(space.size, SADDLE_PRODUCTS),
            )
            d, bend, more = steihaug.downward_direction(
                space, lambda v: face.restrict(multiply(v)), start, limit
            )
            step = vectors.scale(jnp.where(space.dot(g, d) > 0, -reach, reach), d)
            away = path._replace(
                step=step,
                slope=space.dot(g, step),
                curvature=bend * reach**2,
                length=reach,
                radius=reach,
                leaves_saddle=jnp.bool(True),
            )
            found = -away.curvature > SADDLE_MARGIN * (space.length(g) * reach + request.noise)
            return choose(found, away, path), products + more

        ending = path.forecast(path.first_alpha) <= request.noise
        ending |= path.length <= TINY_STEP * space.resolution * request.size
        path, products = update_if(
            ending & (request.left_saddle | ~memory), away_from_saddle, (path, products)
        )
        # f runs once to linearise its gradient, and once for a manifold's own curvature.
        calls = (problem.objective.hessp is None) + (problem.manifolds is not None)
        return Plan(path, ending, products, calls)


def _euclidean_hessian(problem: Problem, aux: Any, x: Vector) -> Operator:
    objective = problem.objective.warmed(aux) if aux else problem.objective
    if (hessp := objective.hessp) is not None:
        return lambda v: hessp(*objective.carry, x, v)
    return request_operators(_linearised_gradient, x, objective.without_operators())[1][0]


def _linearised_gradient(x: Vector, objective: Objective) -> tuple[None, list[Operator]]:
    return None, [Jacobian.at(objective, x, symmetric=True).multiply]


def _hessian(problem: Problem, geometry: Geometry, at: Iterate) -> Operator:
    """The product with the Hessian. On a manifold, it differentiates the Riemannian gradient."""
    x, manifolds, euclidean = at.x, problem.manifolds, _euclidean_hessian(problem, at.aux, at.x)
    if manifolds is None:
        return euclidean
    g = problem.objective.warmed(at.aux).evaluate(x).g
    _, change = jax.linearize(lambda x, g: geometry.read(x, Evaluation(at.value, g, [])).g, x, g)

    def multiply(v: Vector) -> Vector:
        move = manifolds.embed(x, v)
        return manifolds.project_tangent(x, change(move, euclidean(move)))

    return multiply
