"""The sets that a solve moves in."""

from cgjax.core.problem import Problem
from cgjax.geometry.bounded import Bounded
from cgjax.geometry.euclidean import Euclidean
from cgjax.geometry.protocol import Geometry


def geometry_of(problem: Problem) -> Geometry:
    """The geometry that the problem's constraints call for."""
    return Euclidean() if problem.box is None else Bounded(problem.space, problem.box)
