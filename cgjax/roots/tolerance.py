"""The test against `tol`."""

from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector


def norm(problem: Problem, f: Vector) -> Scalar:
    """The norm that `tol` bounds."""
    return problem.space.length(f) if problem.settings.two_norm else problem.space.max_norm(f)
