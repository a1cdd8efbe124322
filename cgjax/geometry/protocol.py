"""What the minimiser asks of the set that it moves in.

Tangent vectors are held in coordinates whose inner product is the Euclidean one of `Space`.
"The objective" is the user's function, and f is the objective plus any L1 penalty.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from cgjax.core.objective import Evaluation
from cgjax.core.vectors import Operator, Scalar, Vector


class Face(NamedTuple):
    """The subspace that the next direction is sought in, such as that of the free unknowns.

    Attributes:
        restrict: Projects a vector orthogonally onto the subspace.
        gradient: Turns the objective's gradient into the gradient of f within the subspace.
        feasible: Keeps the part of a direction that a step can follow.
        incoming: Takes a move that ended at this point and the objective's gradient, and gives the
            gradient of f just before the move's end. The two gradients differ only by a penalty.
    """

    restrict: Operator
    gradient: Operator
    feasible: Operator
    incoming: Callable[[Vector, Vector], Vector] = lambda move, g: g


class Geometry(Protocol):
    """Where steps end, and how vectors at different points compare."""

    @property
    def is_linear(self) -> bool:
        """Whether every step is exactly αd, so that slopes along a line are products with d."""

    def project(self, x: Vector) -> Vector:
        """The nearest point of the set."""

    def extent(self, x: Vector) -> Vector:
        """The size of x in each coordinate of a step, which says what step is lost in rounding."""

    def read(self, x: Vector, evaluation: Evaluation) -> Evaluation:
        """The value and gradient that the solver works with, from those of the objective.

        The value includes any penalty. On a manifold, the gradient is the Riemannian one.
        """

    def report(self, x: Vector, g: Vector) -> Vector:
        """A gradient from `read`, converted to the one that the user sees in a result."""

    def stationarity(self, x: Vector, g: Vector) -> Vector:
        """The measure of stationarity that `tol` bounds, such as the projected gradient."""

    def released(self, x: Vector, g: Vector) -> Vector:
        """g, changed where it is zero at a bound so that its `face` leaves that unknown free."""

    def face(self, x: Vector, g: Vector) -> Face:
        """The subspace in which to look for a direction from x."""

    def retract(self, x: Vector, step: Vector) -> Vector:
        """The point of the set at which a step from x ends."""

    def slope_terms(self, x: Vector, d: Vector, alpha: Scalar, to: Vector, g: Vector) -> Vector:
        """Terms that sum to the slope φ′(α) of φ(α) = f(retract(x, αd)).

        `to` is `retract(x, αd)`, and g is the gradient there. If g is not finite, nor is the sum.
        """

    def first_kink(self, x: Vector, d: Vector) -> Scalar | None:
        """The α at which the path from x along d first turns a corner; None if no path does."""

    def displacement(self, x: Vector, step: Vector, to: Vector) -> Vector:
        """The move that `step` made from x, as a tangent vector at its end `to`."""

    def chord(self, x: Vector, near: Vector) -> Vector:
        """To first order, the step from x that ends at the nearby point `near`."""

    def transport(self, x: Vector, to: Vector, v: Vector) -> Vector:
        """The tangent vector v at x, carried to the tangent space at `to`. It is linear in v."""
