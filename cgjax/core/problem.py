"""Everything that stays fixed during a solve, and what the solve gives back."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax

from cgjax.core.box import Box
from cgjax.core.manifold import Product
from cgjax.core.objective import Objective, Residual
from cgjax.core.result import History
from cgjax.core.space import Space
from cgjax.core.vectors import PyTree, Scalar, Vector


class Limits(NamedTuple):
    """When to stop and how far to step. These are traced, so changing them compiles nothing."""

    tol: Scalar | None
    maxiter: Scalar
    maxfev: Scalar | None = None
    max_step: Scalar | None = None
    ftol: Scalar | None = None

    def leaves(self, made: Scalar, calls: int) -> Scalar | bool:
        """Whether `maxfev` leaves room for `calls` more than those `made`."""
        return True if self.maxfev is None else made <= self.maxfev - calls


@dataclasses.dataclass(frozen=True)
class Settings:
    """The choices that shape the compiled loop."""

    two_norm: bool = False  # `tol` bounds ‖g‖₂, not ‖g‖∞
    relative: bool = False  # `tol` is multiplied by max(1, 1 + f)
    history_length: int = 0
    progress: bool = False
    callback_reads_values: bool = False
    external_steps: bool = False  # the caller moves x, as in an optax loop


class Outcome(NamedTuple):
    """A `Result` in the solver's own terms."""

    x: Vector
    value: Scalar
    g: Vector
    aux: PyTree
    status: Scalar
    nit: Scalar
    nfev: Scalar
    njev: Scalar
    history: History | None = None


class RootOutcome(NamedTuple):
    """A `Result` of `root` in the solver's own terms."""

    x: Vector
    residual: Vector
    aux: PyTree
    status: Scalar
    nit: Scalar
    nfev: Scalar
    history: History | None = None

    @classmethod
    def of(cls, outcome: Outcome) -> "RootOutcome":
        """The outcome of a method that has treated the residual as a gradient."""
        x, _, g, aux, status, nit, _, njev, history = outcome
        return cls(
            x, g, aux, status, nit, njev, history and history._replace(fun=history.grad_norm)
        )


@dataclasses.dataclass(frozen=True)
class BaseProblem:
    """What the search for a minimum and the search for a root both have."""

    x0: Vector
    limits: Limits
    box: Box | None
    callback: Callable[..., Scalar] | None  # It is shown an outcome, and says whether to stop.
    space: Space = dataclasses.field(metadata={"static": True})
    settings: Settings = dataclasses.field(metadata={"static": True})

    def inside(self, x: Vector) -> Vector:
        """x, moved into the bounds if there are any."""
        return x if self.box is None else self.box.clip(x)

    def norm(self, v: Vector) -> Scalar:
        """The norm that `tol` bounds."""
        return self.space.length(v) if self.settings.two_norm else self.space.max_norm(v)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem(BaseProblem):
    """The search for a point where the gradient of an objective vanishes.

    Attributes:
        has_value: Whether the objective gives f, and not only its gradient.
        l1: The weights of the L1 penalty.
        is_root: Whether the gradient stands for a residual, whose Jacobian need not be symmetric.
    """

    objective: Objective
    has_value: bool = dataclasses.field(default=True, metadata={"static": True})
    l1: Vector | None = None
    manifolds: Product | None = None
    is_root: bool = dataclasses.field(default=False, metadata={"static": True})

    def differentiated(self) -> list[Callable[..., object]]:
        """The user's functions that the solve itself differentiates."""
        value = self.objective.value if self.objective.joint is None else None
        return jax.tree.leaves((value, self.manifolds))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RootProblem(BaseProblem):
    """The search for a point where a residual vanishes."""

    residual: Residual

    def differentiated(self) -> list[Callable[..., object]]:
        """The user's functions that the solve itself differentiates."""
        return [self.residual.evaluate] if self.residual.forward else []

    def as_gradient(self) -> Problem:
        """The same equations as g(x) = 0, which the papers' methods and derivatives work on."""
        callback = self.callback and jax.tree_util.Partial(_show_as_root, self.callback)
        shared = self.x0, self.limits, self.box, callback, self.space, self.settings
        return Problem(*shared, self.residual.as_gradient(), has_value=False, is_root=True)


def _show_as_root(callback: Callable[[RootOutcome], Scalar], outcome: Outcome) -> Scalar:
    return callback(RootOutcome.of(outcome))
