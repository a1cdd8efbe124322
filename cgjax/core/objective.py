"""The user's function as a solver sees it: an objective f or a residual F, on vectors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.branching import update_if
from cgjax.core.requests import request
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, PyTree, Scalar, Vector, blockwise


class Evaluation(NamedTuple):
    """The result of one call of an objective.

    Attributes:
        value: f, or None if the call gave only a gradient.
        g: The gradient. It points uphill for complex x too, so it is the conjugate of JAX's.
        aux: The auxiliary output.
    """

    value: Scalar | None
    g: Vector
    aux: PyTree


class Iterate(NamedTuple):
    """A point that the solver has evaluated, or whose value and gradient it has estimated.

    Attributes:
        x: The point.
        g: The gradient there.
        value: f there, or NaN if the objective has only a gradient.
        norm: The norm of the gradient that `tol` bounds.
        aux: The function's auxiliary output.
        estimated: Whether `value` and `g` come from a model of f, and not from a call at x. `aux`
            then belongs to a nearby point that was evaluated.
    """

    x: Vector
    g: Vector
    value: Scalar
    norm: Scalar
    aux: PyTree
    estimated: Scalar

    def merit(self, has_value: bool) -> Scalar:
        """The number that is lower at a better point: f or, without f, the norm of the gradient."""
        return self.value if has_value else self.norm


@runtime_checkable
class Factorable(Protocol):
    """A preconditioner that is factored at a point, and then applied many times."""

    def at(self, space: Space, x: Vector, restrict: Operator) -> Operator:
        """The map g ↦ M⁻¹g at x, for the M of the unknowns that `restrict` leaves free."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A function for the value, one for the gradient, or both.

    It can be passed through `jit` if its functions are themselves pytrees.

    Attributes:
        value: x ↦ (value, aux).
        joint: x ↦ (value or None, gradient, aux). Without it, JAX differentiates `value`.
        precondition: (x, g) ↦ M⁻¹g, or the matrix that cgjax has built.
        forward: Whether `value` is differentiated in forward mode.
        carry: The arrays of a warm start, which each function takes before x. The list `aux` ends
            with their new values.
        has_rules: Whether `value` holds a custom derivative rule.
        closed_rules: False if a custom rule in `value` closes over what was computed while `value`
            was traced. `value` cannot then be differentiated again.
        hessp: (x, v) ↦ the product of the Hessian with v, if the user gives it.
        retries_forward: Whether to try forward mode where reverse mode gives a finite value but no
            finite gradient. That happens if `jnp.where` discards a branch that is NaN.
        corrections: For an augmented Lagrangian, what its rows show of a step that a quadratic
            model does not. See `Lagrangian.corrections`.
    """

    value: Callable[..., tuple[Scalar, PyTree]] | None
    joint: Callable[..., Evaluation] | None = None
    precondition: Callable[..., Vector] | Factorable | None = None
    forward: bool = dataclasses.field(default=False, metadata={"static": True})
    carry: tuple[jax.Array, ...] = ()
    has_rules: bool = dataclasses.field(default=False, metadata={"static": True})
    closed_rules: bool = dataclasses.field(default=True, metadata={"static": True})
    hessp: Callable[..., Vector] | None = None
    retries_forward: bool = dataclasses.field(default=False, metadata={"static": True})
    corrections: Callable[..., tuple[Scalar, Vector]] | None = None

    def warmed(self, aux: PyTree) -> "Objective":
        """The objective that starts from the carry of the evaluation that gave `aux`."""
        if not self.carry:
            return self
        return dataclasses.replace(self, carry=tuple(aux[-len(self.carry) :]))

    def with_rules(self) -> "Objective":
        """The same objective, with a value and `aux` whose derivatives follow custom rules.

        When JAX takes a gradient, it replaces each function that has a custom rule by the rule's
        forward computation. Differentiating the value that `joint` returns with that gradient would
        bypass the rule. So that value is dropped, and `evaluate` calls `value` for it.
        """
        joint = self.joint
        if joint is None or self.value is None or not self.closed_rules:
            return self
        return dataclasses.replace(self, joint=lambda *inputs: joint(*inputs)._replace(value=None))

    def evaluate(self, x: Vector) -> Evaluation:
        """The value, gradient and auxiliary output at x."""
        return request(Objective._evaluate, self.without_operators(), x)

    def without_operators(self) -> "Objective":
        """The objective with only the functions that an evaluation calls."""
        return dataclasses.replace(self, precondition=None, hessp=None, corrections=None)

    def _evaluate(self, x: Vector) -> Evaluation:
        if self.joint is not None:
            evaluation = self.joint(*self.carry, x)
            if self.value is None or evaluation.value is not None:
                return evaluation
            value, aux = self.value(*self.carry, x)
            return Evaluation(value, evaluation.g, aux)
        assert self.value is not None
        function = functools.partial(self.value, *self.carry)
        if self.forward:
            return _forward_mode(function, x)
        (value, aux), g = jax.value_and_grad(function, has_aux=True)(x)
        g = conjugate(g)
        if self.retries_forward:
            spoilt = jnp.isfinite(value) & ~jnp.isfinite(flat.flatten(Space.of(g), g)).all()
            g = update_if(spoilt, lambda _: _forward_mode(function, x).g, g)
        return Evaluation(value, g, aux)

    def value_at(self, x: Vector) -> Scalar:
        """The value alone, by a joint call where there is no other."""
        value = self.evaluate(x).value if self.value is None else self.value(*self.carry, x)[0]
        assert value is not None
        return value

    def blank_aux(self, x: Vector) -> PyTree:
        """A placeholder for `aux` before any evaluation: zeros, followed by the initial carry."""
        function: Any = self.value or self.joint
        aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: function(*self.carry, x)[-1]))
        return [*aux[: -len(self.carry)], *self.carry] if self.carry else aux

    def preconditioner_at(
        self, space: Space, x: Vector, restrict: Operator = lambda v: v
    ) -> Operator | None:
        """The map g ↦ M⁻¹g at x, if there is one. It is for the unknowns of `restrict`."""
        if isinstance(self.precondition, Factorable):
            return self.precondition.at(space, x, restrict)
        return self.precondition and functools.partial(self.precondition, *self.carry, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Residual:
    """The function F whose root is sought.

    Attributes:
        evaluate: x ↦ (F(x), aux).
        precondition: (x, r) ↦ an approximation to J⁻¹r.
        forward: Whether products with the Jacobian J come from forward mode, not from differences.
    """

    evaluate: Callable[[Vector], tuple[Vector, PyTree]]
    precondition: Callable[..., Vector] | None = None
    forward: bool = dataclasses.field(default=False, metadata={"static": True})

    def as_gradient(self) -> Objective:
        """An objective that has F for its gradient, and no value."""
        joint = jax.tree_util.Partial(_without_value, self.evaluate)
        return Objective(None, joint, self.precondition)


def _without_value(residual: Callable[[Vector], tuple[Vector, PyTree]], x: Vector) -> Evaluation:
    return Evaluation(None, *residual(x))


def conjugate(v: Vector) -> Vector:
    """Convert between JAX's gradient of a complex argument and the uphill direction."""
    return blockwise(lambda block: block.conj() if jnp.iscomplexobj(block) else block, v)


def _forward_mode(function: Callable[[Vector], tuple[Scalar, PyTree]], x: Vector) -> Evaluation:
    # `jacfwd` takes real arguments only, so complex blocks are split into their two parts.
    def of_parts(parts: list[jax.Array]) -> tuple[Scalar, tuple[Scalar, PyTree]]:
        value, aux = function(flat.from_real_parts(parts, x))
        return value, (value, aux)

    slopes, (value, aux) = jax.jacfwd(of_parts, has_aux=True)(flat.real_parts(x))
    return Evaluation(value, flat.from_real_parts(slopes, x), aux)
