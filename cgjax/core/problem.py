"""Everything that stays fixed during a solve, and what the solve gives back."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core.box import Box
from cgjax.core.constraints import Constraints, Feasibility
from cgjax.core.manifold import Product
from cgjax.core.objective import Objective, Residual
from cgjax.core.result import History
from cgjax.core.space import Space
from cgjax.core.vectors import PyTree, Scalar, Vector

LARGEST_COUNT = 2**30  # The counters have 32 bits.


class Limits(NamedTuple):
    """When to stop and how far to step. These are traced, so new values need no new compilation.

    The fields are the user's options of the same names, and None where an option was not given.
    """

    tol: Scalar | None
    maxiter: Scalar
    maxfev: Scalar | None = None
    max_step: Scalar | None = None
    ftol: Scalar | None = None

    def has_room_for(self, made: Scalar, calls: int) -> Scalar | bool:
        """Whether `maxfev` leaves room for `calls` further calls, after the `made` so far."""
        return True if self.maxfev is None else made <= self.maxfev - calls

    def calls_left(self, made: Scalar) -> Scalar:
        """The number of calls that `maxfev` leaves after the `made` so far."""
        return jnp.maximum((LARGEST_COUNT if self.maxfev is None else self.maxfev) - made, 0)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The static choices, each of which changes the compiled loop.

    Attributes:
        two_norm: Whether `tol` bounds ‖g‖₂, and not ‖g‖∞.
        relative: Whether `tol` is multiplied by max(1, 1 + f).
        history_length: The number of entries in the history, or 0 for no history.
        progress: Whether to show a progress bar.
        callback_reads_values: Whether the callback is shown a whole `Result`, so that an iterate
            with estimated values must be evaluated first.
        external_steps: Whether the caller moves x, as in an optax loop.
        second_order: Whether the solve has JAX differentiate the gradient.
        intermediate: Whether the solve is one of a series, each of which starts where the last one
            ended. Its success then does not hide that the callback has stopped it.
        always_probes: Whether the solve ends at working precision even if it has a `tol`.
        stepped: Whether the solve is a plain call, which the stepped driver runs from Python.
        covariance: Whether the result is to have the covariance of x.
    """

    two_norm: bool = False
    relative: bool = False
    history_length: int = 0
    progress: bool = False
    callback_reads_values: bool = False
    external_steps: bool = False
    second_order: bool = False
    intermediate: bool = False
    always_probes: bool = False
    stepped: bool = False
    covariance: bool = False


class ModelWork(NamedTuple):
    """What the quadratic models of a trust region have cost.

    Attributes:
        models: The number of models built. In a fit, each takes one Jacobian.
        products: The number of products with their matrices.
    """

    models: Scalar
    products: Scalar


class Outcome(NamedTuple):
    """What a minimisation returns, as vectors. `Presenter` makes a `Result` of it."""

    x: Vector
    value: Scalar
    g: Vector
    aux: PyTree
    status: Scalar
    nit: Scalar
    nfev: Scalar
    njev: Scalar
    history: History | None = None
    work: ModelWork | None = None
    feasibility: Feasibility | None = None
    nrestart: Scalar | None = None


class RootOutcome(NamedTuple):
    """What a search for a root returns, as vectors. `Presenter` makes a `Result` of it."""

    x: Vector
    residual: Vector
    aux: PyTree
    status: Scalar
    nit: Scalar
    nfev: Scalar
    history: History | None = None
    nrestart: Scalar | None = None

    @classmethod
    def of(cls, outcome: Outcome) -> "RootOutcome":
        """The outcome of a method that has treated the residual as a gradient."""
        x, _, g, aux, status, nit, _, njev, history, *_ = outcome
        # The minimiser counted the calls of F as gradients, and recorded ‖F‖ as their norm.
        history = history and history._replace(fun=history.grad_norm)
        return cls(x, g, aux, status, nit, njev, history, outcome.nrestart)


@dataclasses.dataclass(frozen=True)
class BaseProblem:
    """What the search for a minimum and the search for a root both have.

    Attributes:
        x0: The starting point.
        limits: The numeric options, which are traced.
        box: The bounds, if there are any.
        callback: A function that is shown an outcome after each step, and returns whether to stop.
        space: The inner products, norms and precision of the unknowns.
        settings: The static options.
    """

    x0: Vector
    limits: Limits
    box: Box | None
    callback: Callable[..., Scalar] | None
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
        objective: The function f, its gradient or both.
        has_value: Whether the objective gives f, and not only its gradient.
        l1: The weights of the L1 penalty, if there is one.
        manifolds: The manifolds that the leaves of x lie on, if there are any.
        is_root: Whether the gradient stands for a residual, whose Jacobian need not be symmetric.
        constraints: The general constraints, if there are any.
    """

    objective: Objective
    has_value: bool = dataclasses.field(default=True, metadata={"static": True})
    l1: Vector | None = None
    manifolds: Product | None = None
    is_root: bool = dataclasses.field(default=False, metadata={"static": True})
    constraints: Constraints | None = None

    def differentiated(self) -> list[Callable[..., object]]:
        """The user's functions that the solve itself differentiates."""
        value = self.objective.value if self.objective.joint is None else None
        joint = self.objective.joint if self.settings.second_order else None
        parts = () if self.constraints is None else self.constraints.parts
        return jax.tree.leaves((value, joint, self.manifolds, parts))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RootProblem(BaseProblem):
    """The search for a point where a residual vanishes."""

    residual: Residual

    def differentiated(self) -> list[Callable[..., object]]:
        """The user's functions that the solve itself differentiates."""
        return [self.residual.evaluate] if self.residual.forward else []

    def as_gradient(self) -> Problem:
        """The problem g(x) = 0, with F as the gradient g.

        The named methods run on this form, and the derivatives of a root are taken from it.
        """
        callback = self.callback and jax.tree_util.Partial(_show_as_root, self.callback)
        shared = self.x0, self.limits, self.box, callback, self.space, self.settings
        return Problem(*shared, self.residual.as_gradient(), has_value=False, is_root=True)


def _show_as_root(callback: Callable[[RootOutcome], Scalar], outcome: Outcome) -> Scalar:
    return callback(RootOutcome.of(outcome))
