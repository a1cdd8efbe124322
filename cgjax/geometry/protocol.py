"""What the minimiser asks of the set that it moves in.

Tangent vectors are held in coordinates whose inner product is the Euclidean one of `Space`.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from cgjax.core.objective import Evaluation
from cgjax.core.vectors import Operator, Scalar, Vector


class Face(NamedTuple):
    """The subspace that the next direction is sought in, such as that of the free unknowns."""

    restrict: Operator  # the orthogonal projection onto it
    gradient: Operator  # from the objective's gradient to that of f within the face
    feasible: Operator  # the part of a direction that a step can follow
    # From a move that has ended here and the objective's gradient, to that of f just short of here.
    incoming: Callable[[Vector, Vector], Vector] = lambda move, g: g


class Geometry(Protocol):
    """Where steps land, and how vectors at different points compare."""

    @property
    def is_linear(self) -> bool:
        """Whether every step is exactly αd, so that slopes along a line are products with d."""

    def project(self, x: Vector) -> Vector:
        """The nearest point of the set."""

    def extent(self, x: Vector) -> Vector:
        """The size of x in each coordinate of a step, which says what step is lost in rounding."""

    def read(self, x: Vector, evaluation: Evaluation) -> Evaluation:
        """The objective's value and gradient as the solver is to see them."""

    def report(self, x: Vector, g: Vector) -> Vector:
        """A gradient from `read` as the user is to see it."""

    def residual(self, x: Vector, g: Vector) -> Vector:
        """The vector that vanishes at a solution, and that `tol` bounds."""

    def face(self, x: Vector, g: Vector) -> Face:
        """Where to look for a direction from x."""

    def retract(self, x: Vector, step: Vector) -> Vector:
        """Where a step from x lands."""

    def slope_terms(self, x: Vector, d: Vector, alpha: Scalar, to: Vector, g: Vector) -> Vector:
        """The terms of φ′(α), where `to` is `retract(x, αd)` and g the gradient there.

        If g is not finite, neither is their sum.
        """

    def first_kink(self, x: Vector, d: Vector) -> Scalar | None:
        """The α at which the path from x along d first turns a corner; None if no path does."""

    def displacement(self, x: Vector, step: Vector, to: Vector) -> Vector:
        """The move that `step` made from x, as a tangent vector at its end `to`."""

    def chord(self, x: Vector, near: Vector) -> Vector:
        """To first order, the step from x that lands on a point near it."""

    def transport(self, x: Vector, to: Vector, v: Vector) -> Vector:
        """A tangent vector at x as one at `to`. It is linear in v."""
