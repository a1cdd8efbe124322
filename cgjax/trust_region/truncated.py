"""The step of truncated CG within the bounds, with whichever preconditioner the problem has."""

import dataclasses

from cgjax.core.objective import Objective
from cgjax.core.problem import Problem
from cgjax.core.vectors import Operator, Vector
from cgjax.linalg.sparse import SparseMatrix
from cgjax.trust_region import bounded
from cgjax.trust_region.bounded import BoundedStep
from cgjax.trust_region.factored import Factored, Factorisation
from cgjax.trust_region.steihaug import Steihaug


def first_kept(problem: Problem) -> Factorisation | None:
    """What a model keeps for `solve` before its first iterate."""
    matrix = problem.objective.precondition
    return (
        Factorisation.first(problem.space, matrix.band)
        if isinstance(matrix, SparseMatrix)
        else None
    )


def solve(
    plain: Steihaug,
    objective: Objective,
    x: Vector,
    g: Vector,
    restrict: Operator,
    kept: Factorisation | None,
) -> BoundedStep:
    """The step from x for a subproblem that has yet to be given the objective's preconditioner."""
    problem, matrix = plain.problem, objective.precondition
    if isinstance(matrix, SparseMatrix):
        assert kept is not None
        return bounded.solve(problem, Factored(plain, matrix, x), x, g, restrict, kept.moved())
    precondition = objective.preconditioner_at(problem.space, x)
    return bounded.solve(
        problem, dataclasses.replace(plain, precondition=precondition), x, g, restrict
    )
