"""A point with what is known of the function there."""

from typing import NamedTuple

from cgjax.core.vectors import PyTree, Scalar, Vector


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
