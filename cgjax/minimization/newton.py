"""Newton's model, whose matrix is the Hessian of f, minimised by truncated conjugate gradients."""

import dataclasses
from typing import Any, NamedTuple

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
from cgjax.linalg.sparse import SparseMatrix
from cgjax.minimization.asking import TINY_STEP
from cgjax.trust_region import steihaug, truncated
from cgjax.trust_region.factored import Factorisation
from cgjax.trust_region.protocol import Path, Plan, Request
from cgjax.trust_region.steihaug import Steihaug

# The search for negative curvature at a stationary point makes at most this many products.
SADDLE_PRODUCTS = 30
# The fall that negative curvature promises must be this many times what the gradient does. Less
# than that is found even beside a circle of minima.
SADDLE_MARGIN = 10.0
# A path's first trial is short enough that its bend is at most this fraction of its step.
MOST_BEND = 0.5


class NewtonMemory(NamedTuple):
    """Whether the last plan found that the solve is ending, and any sparse factor."""

    is_ending: Scalar
    kept: Factorisation | None


@dataclasses.dataclass(frozen=True)
class NewtonCG:
    """Newton-CG in a trust region. `trust_region.protocol.Model` describes the methods.

    CG sees only the directions that the gradient leads to, so it can converge to a saddle. Before
    the solve ends, CG therefore runs once more, from a random vector.

    Attributes:
        bends: Whether the objective is an augmented Lagrangian with a sparse factor, so that a step
            can follow its curved valley for the price of one more solve.
    """

    bends: bool = False
    leaves_edges = True

    @property
    def finds_saddles(self) -> bool:
        """The search has no preconditioner, so beside a huge penalty it would find nothing."""
        return not self.bends

    def init(self, problem: Problem, x: Vector) -> NewtonMemory:
        return NewtonMemory(jnp.bool(False), truncated.first_kept(problem))

    def sample(self, problem: Problem, x: Vector) -> Any:
        return _euclidean_hessian(problem, [], x)(x)

    def plan(
        self,
        problem: Problem,
        geometry: Geometry,
        memory: NewtonMemory,
        at: Iterate,
        request: Request,
    ) -> Plan:
        space, face, extent = problem.space, geometry.face(at.x, at.g), geometry.extent(at.x)
        multiply, g = _hessian(problem, geometry, at), face.gradient(at.g)
        reach = jnp.maximum(request.size, 1)
        radius = jnp.where(request.radius > 0, request.radius, reach)
        forcing = steihaug.forcing(space, at.norm, request.peak_norm)
        # An iterate that meets `tol` needs no step.
        pull = choose(request.meets_tol, vectors.zeros_like(g), g)
        plain = Steihaug(problem, pull, multiply, None, None, radius, forcing)
        objective = problem.objective.warmed(at.aux)
        found = truncated.solve(plain, objective, at.x, g, face.restrict, memory.kept)
        step, curvature, products, _ = found.solution
        path = Path(
            step=step,
            bend=None,
            slope=space.dot(g, step),
            curvature=curvature,
            length=space.length(step),
            radius=found.reach * radius,
            first_alpha=space.scalar(1),
            sensitivity=space.dot(magnitudes(g), magnitudes(extent)),
            leaves_saddle=jnp.bool(False),
        )
        if self.bends:
            path = _corrected(problem, geometry, at.x, path, found.kept)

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
        if self.finds_saddles:
            wanted = ending & (request.left_saddle | ~memory.is_ending)
            if problem.settings.intermediate:
                # An infinite `tol` ends a round of a solve with constraints where it is.
                wanted &= problem.limits.tol is None or problem.limits.tol < jnp.inf
            path, products = update_if(wanted, away_from_saddle, (path, products))
        # f runs once to linearise its gradient, and once for a manifold's own curvature.
        calls = (problem.objective.hessp is None) + (problem.manifolds is not None)
        return Plan(path, NewtonMemory(ending, found.kept), products, calls)


def _corrected(
    problem: Problem, geometry: Geometry, x: Vector, path: Path, kept: Factorisation
) -> Path:
    """The path, cut where more rows become active, and bent to follow the rows that are."""
    space, objective = problem.space, problem.objective
    assert isinstance(objective.precondition, SparseMatrix) and objective.corrections is not None
    end = geometry.retract(x, path.step)
    share, drift = objective.corrections(x, end, path.slope, path.curvature)
    path = path._replace(
        step=vectors.scale(share, path.step),
        slope=share * path.slope,
        curvature=share**2 * path.curvature,
        length=share * path.length,
    )
    bend = vectors.scale(-1.0, objective.precondition.inverse(space, kept.shifted)(drift))
    alpha = MOST_BEND * path.length / space.length(bend)
    bend = choose(alpha > 0, bend, vectors.zeros_like(bend))
    return path._replace(bend=bend, first_alpha=jnp.where(alpha > 0, jnp.minimum(alpha, 1), 1))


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
