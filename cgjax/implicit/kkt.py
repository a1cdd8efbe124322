"""A problem with general constraints, restated as the search for a saddle of its Lagrangian.

The unknowns are x and, as one more block, the multipliers. With r the gaps of the active rows, the
function is f − Σ λᵢrᵢ over the active rows, and −Σ λᵢ²/2ρᵢ over the others. Its gradient vanishes
exactly where the Karush–Kuhn–Tucker (KKT) conditions hold, its value there is f, and its Hessian is
the KKT matrix. So the rest of this package can treat it as it does a minimum.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.box import Box
from cgjax.core.constraints import Constraints, Dual
from cgjax.core.manifold import Product
from cgjax.core.objective import Evaluation, Objective
from cgjax.core.problem import Outcome, Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, PyTree, Scalar, Vector, blockwise
from cgjax.geometry.euclidean import Euclidean
from cgjax.geometry.protocol import Geometry
from cgjax.geometry.riemannian import Riemannian
from cgjax.implicit import modes
from cgjax.implicit.transposable import with_tangent_of
from cgjax.linalg.sampling import row_sizes
from cgjax.linalg.sparse import SparseMatrix

# A slack or a multiplier counts as zero unless it is this many times its rounding error.
SIGNIFICANCE = 1000
# A multiplier is scaled as if it were at least this fraction of a typical one, as it may be zero.
LEAST_MULTIPLIER = 0.01


class Saddle(NamedTuple):
    """The function whose saddle is sought.

    Attributes:
        penalties: The weights ρ, which decide which rows are active away from the solution.
        factors: The last block of unknowns is λ over these numbers, which bring it to the size of
            x. Otherwise the Hessian of f could be lost in rounding beside the Jacobian of c.
    """

    f: Objective
    constraints: Constraints
    manifolds: Product | None
    penalties: jax.Array
    factors: jax.Array

    def dual(self, z: Vector) -> Dual:
        """The multipliers in z, with the penalties."""
        return Dual(self.factors * z[-1], self.penalties)

    def value(self, z: Vector) -> tuple[Scalar, PyTree]:
        """The value, and as `aux` the pair of the gradient and the `aux` that the user sees."""
        x, dual = z[:-1], self.dual(z)
        active, gaps = self.constraints.gaps(self.constraints(x), dual)
        terms = dual.multipliers * jnp.where(active, gaps, dual.multipliers / dual.penalties / 2)
        of_f = modes.with_rules(self.f).evaluate(x)
        geometry: Geometry = Euclidean()
        geometry = geometry if self.manifolds is None else Riemannian(self.manifolds, geometry)
        shown = geometry.report(x, geometry.read(x, of_f).g)
        return of_f.value.astype(terms.dtype) - jnp.sum(terms), (shown, of_f.aux)  # type: ignore[union-attr]

    def gradient(self, z: Vector) -> Evaluation:
        """The gradient alone."""
        x, dual = z[:-1], self.dual(z)
        # c is called by itself, as the value that comes with a pullback bypasses custom rules.
        active, gaps = self.constraints.gaps(self.constraints(x), dual)
        pull = self.constraints.linearised(x)[1](jnp.where(active, dual.multipliers, 0))
        along_dual = -self.factors * jnp.where(active, gaps, dual.multipliers / dual.penalties)
        return Evaluation(None, (*vectors.subtract(self.f.evaluate(x).g, pull), along_dual), [])


class SaddlePreconditioner(NamedTuple):
    """The Hessian of the augmented Lagrangian for x, and a diagonal for the multipliers.

    The larger the penalties, the closer this brings the eigenvalues of the KKT matrix to ±1 (Greif
    and Schötzau, 2006). `weights` is the inverse of that diagonal.
    """

    of_x: SparseMatrix
    weights: jax.Array

    def at(self, space: Space, z: Vector, restrict: Operator) -> Operator:
        inverse = self.of_x.at(space, z[:-1], lambda v: restrict((*v, z[-1]))[:-1])
        return lambda v: (*inverse(v[:-1]), self.weights * v[-1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KKTProblem(Problem):
    """The restated problem. Its objective is made of the methods of `saddle`."""

    saddle: Saddle = dataclasses.field(kw_only=True)


def restate(problem: Problem, outcome: Outcome) -> tuple[KKTProblem, Outcome]:
    """The problem and its outcome, with the multipliers as unknowns."""
    assert problem.constraints is not None and outcome.feasibility is not None
    space, (multipliers, penalties) = problem.space, outcome.feasibility.dual
    sizes = jnp.fmax(abs(multipliers), LEAST_MULTIPLIER * outcome.feasibility.typical)
    factors = jnp.where(sizes > 0, sizes / jnp.maximum(space.max_norm(outcome.x), 1), 1)
    saddle = Saddle(problem.objective, problem.constraints, problem.manifolds, penalties, factors)
    value, gradient = (jax.tree_util.Partial(f, saddle) for f in (Saddle.value, Saddle.gradient))
    z, free = (*outcome.x, multipliers / factors), jnp.full_like(multipliers, jnp.inf)
    box, tol = problem.box, problem.limits.tol
    precondition, rows = None, problem.constraints
    if isinstance(matrix := problem.objective.precondition, SparseMatrix):
        of_x = matrix.given(outcome.feasibility.dual, rows.lower, rows.upper)
        precondition = SaddlePreconditioner(of_x, penalties / factors / factors)
    restated = KKTProblem(
        x0=z,
        limits=problem.limits._replace(
            tol=None if tol is None else tol * jnp.maximum(factors.max(), 1)
        ),
        box=box and Box((*box.lower, -free), (*box.upper, free)),
        callback=None,
        space=dataclasses.replace(
            space, size=space.size + multipliers.size, split_axes=(*space.split_axes, ())
        ),
        settings=problem.settings,
        objective=Objective(
            value, gradient, precondition, closed_rules=problem.objective.closed_rules
        ),
        manifolds=problem.manifolds and _with_free_block(problem.manifolds, multipliers),
        saddle=saddle,
    )
    return restated, outcome._replace(x=z, g=vectors.zeros_like(z), aux=(outcome.g, outcome.aux))


def read_back(restated: KKTProblem, attached: Outcome, outcome: Outcome) -> Outcome:
    """The outcome, with the derivatives that the outcome of the restated problem has been given."""
    assert outcome.feasibility is not None
    found, (g, aux) = outcome.feasibility, attached.aux
    # Dividing by the factors has rounded the multipliers, so only their derivatives are taken over.
    rescaled = restated.saddle.dual(attached.x).multipliers
    multipliers = with_tangent_of(rescaled, found.dual.multipliers)
    found = found._replace(dual=found.dual._replace(multipliers=multipliers))
    return outcome._replace(
        x=attached.x[:-1], value=attached.value, g=g, aux=aux, feasibility=found
    )


def is_strict(problem: KKTProblem, z: Vector, size: Vector) -> Scalar:
    """Whether no inequality is at its limit with a multiplier of zero, where x has a kink.

    `size` is the magnitude that sets the rounding error of each unknown.
    """
    saddle, space, x = problem.saddle, problem.space, z[:-1]
    constraints, (multipliers, penalties) = saddle.constraints, saddle.dual(z)
    c, pullback = constraints.linearised(x)
    # Transposing the pullback gives products with J, also where c allows only reverse mode.
    push = jax.linear_transpose(pullback, c)
    lengths = blockwise(lambda s, v: jnp.maximum(s, space.eps**0.25).astype(v.dtype), size, z)
    # The rows of c take the place of the multipliers, which makes the matrix square.
    error = space.eps * row_sizes(space, lambda v: (*v[:-1], *push(v[:-1])), lengths)[-1]
    shifted = c - multipliers / penalties
    margin = jnp.minimum(abs(shifted - constraints.lower), abs(shifted - constraints.upper))
    return jnp.all((constraints.lower == constraints.upper) | (margin > SIGNIFICANCE * error))


def _with_free_block(manifolds: Product, block: jax.Array) -> Product:
    layout = manifolds.layout
    blocks, types = (
        (*layout.blocks, (len(layout.types),)),
        (*layout.types, (block.shape, block.dtype)),
    )
    longer = dataclasses.replace(layout, blocks=blocks, types=types).of_list()
    return Product((*manifolds.factors, None), longer)
