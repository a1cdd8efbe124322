"""What the minimiser asks of a quadratic model, q(s) = gᵀs + ½sᵀBs."""

from typing import Any, NamedTuple, Protocol

from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Operator, Scalar, Vector
from cgjax.geometry.protocol import Geometry


class Solution(NamedTuple):
    """A step that lowers the model.

    Attributes:
        step: The step s.
        curvature: sᵀBs.
        products: The number of products with B that it took.
        damping: The multiple of the region's metric that was added to B, if the solver adds one.
    """

    step: Vector
    curvature: Scalar
    products: Scalar
    damping: Scalar


class Subproblem(Protocol):
    """A model at one iterate, with a way to minimise it within the radius."""

    def solve(self, restrict: Operator, fixed: Vector | None, kept: Any) -> tuple[Solution, Any]:
        """The best step `fixed` + t, for a t in the subspace that `restrict` projects onto.

        `kept` is what one solve leaves to the next, such as a factor, and is returned too.
        """

    def curvature(self, step: Vector) -> tuple[Scalar, int]:
        """sᵀBs, and the number of products with B that it took."""


class Request(NamedTuple):
    """What a model is told when it is asked for a path.

    Attributes:
        radius: The radius of the region. It is 0 at the start and after a restart, when the model
            chooses a radius and forgets what it has learned.
        agreed: The share of the last step's forecast that came true.
        noise: The error of f near the iterate.
        size: ‖x‖, with a floor for an x that tends to zero.
        peak_norm: The greatest norm of the gradient at any iterate.
        meets_tol: Whether the iterate meets `tol`, so that the solve is about to end.
        left_saddle: Whether the last step led away from a saddle.
        spare_calls: The number of calls of its own that `maxfev` leaves the model.
    """

    radius: Scalar
    agreed: Scalar
    noise: Scalar
    size: Scalar
    peak_norm: Scalar
    meets_tol: Scalar
    left_saddle: Scalar
    spare_calls: Scalar


class Path(NamedTuple):
    """The steps α·step + α²·bend, for α up to 1, along which the model is tried.

    Attributes:
        step: The minimiser of the model within the region.
        bend: A correction that follows a curved valley, or None if the model never makes one.
        slope: gᵀ`step`.
        curvature: `step`ᵀB`step`.
        length: The length of `step` in the norm of the region.
        radius: The radius that it was found for.
        first_alpha: The α to try first.
        sensitivity: Rounding x changes f by about eps times this.
        leaves_saddle: Whether the path follows negative curvature from a stationary point.
    """

    step: Vector
    bend: Vector | None
    slope: Scalar
    curvature: Scalar
    length: Scalar
    radius: Scalar
    first_alpha: Scalar
    sensitivity: Scalar
    leaves_saddle: Scalar

    def forecast(self, alpha: Scalar) -> Scalar:
        """The fall in f that the model forecasts at α."""
        return -alpha * (self.slope + alpha * self.curvature / 2)


class Plan(NamedTuple):
    """A model's answer to a `Request`.

    Attributes:
        path: The path to try.
        memory: What the model keeps for the next iterate.
        products: The number of products with B that it made.
        calls: The number of calls of f that it made.
    """

    path: Path
    memory: Any
    products: Scalar
    calls: Scalar | int = 0


class Model(Protocol):
    """A way to model f at each iterate. It holds no data."""

    @property
    def bends(self) -> bool:
        """Whether its paths have a `bend`."""

    @property
    def finds_saddles(self) -> bool:
        """Whether it should be asked for a path even at an iterate that meets `tol`."""

    @property
    def leaves_edges(self) -> bool:
        """Whether Newton's direction should be tried once its paths keep meeting an edge."""

    def init(self, problem: Problem, x: Vector) -> Any:
        """The memory before the first iterate, which is any pytree of arrays."""

    def sample(self, problem: Problem, x: Vector) -> Any:
        """A part of the work at x with its largest arrays, to judge the size of a solve by."""

    def plan(
        self, problem: Problem, geometry: Geometry, memory: Any, at: Iterate, request: Request
    ) -> Plan:
        """Build the model at the iterate, and minimise it."""
