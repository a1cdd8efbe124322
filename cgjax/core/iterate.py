"""A point with what is known of the function there."""

from typing import NamedTuple

from cgjax.core.vectors import PyTree, Scalar, Vector


class Iterate(NamedTuple):
    """A point that the solver has evaluated, or whose value and gradient it has estimated."""

    x: Vector
    g: Vector
    value: Scalar  # NaN if there is only a gradient
    norm: Scalar  # the one that `tol` bounds
    aux: PyTree
    estimated: Scalar  # If so, `value` and `g` come from a model and `aux` from a neighbour.

    def merit(self, has_value: bool) -> Scalar:
        """What makes one point better than another: f or, without f, the norm of the gradient."""
        return self.value if has_value else self.norm
