"""A point with what is known of the function there."""

from typing import NamedTuple

from cgjax.core.vectors import PyTree, Scalar, Vector


class Iterate(NamedTuple):
    """A point that the solver has evaluated, or interpolated between two such."""

    x: Vector
    g: Vector
    value: Scalar  # NaN if there is only a gradient
    norm: Scalar  # the one that `tol` bounds
    aux: PyTree
    interpolated: Scalar  # if so, `value` and `g` are estimates and `aux` is a neighbour's
