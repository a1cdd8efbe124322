"""The sets that a solve moves in: free space, a box, the orthants of an L1 penalty, and manifolds.

Start with `protocol.Geometry`, which lists what the minimiser asks of a set, and then `euclidean`,
its simplest implementation. `bounded` adds bounds. `orthant` and `riemannian` each wrap another
geometry, to add a penalty or manifolds, and `geometry_of` combines them for a problem. `manifolds`
has the built-in manifolds that users choose from.
"""

from cgjax.core.problem import Problem
from cgjax.geometry.bounded import Bounded
from cgjax.geometry.euclidean import Euclidean
from cgjax.geometry.orthant import Orthant
from cgjax.geometry.protocol import Geometry
from cgjax.geometry.riemannian import Riemannian


def geometry_of(problem: Problem) -> Geometry:
    """The geometry that the problem's constraints and penalty call for."""
    geometry: Geometry = Euclidean() if problem.box is None else Bounded(problem.space, problem.box)
    if problem.l1 is not None:
        geometry = Orthant(problem.space, problem.l1, geometry)
    return geometry if problem.manifolds is None else Riemannian(problem.manifolds, geometry)
