"""What a change of direction starts from, and what it gives."""

from typing import NamedTuple

from cgjax.core.vectors import Scalar, Vector
from cgjax.engine.memory import Memory


class Twin(NamedTuple):
    """A vector v as a step and, as Mv, as a gradient. `dual` is None if M is the identity."""

    primal: Vector
    dual: Vector | None


class Heading(NamedTuple):
    """The direction, and what is kept to form the next one."""

    d: Twin
    steps: Scalar  # since the last restart; 0 means that d is steepest descent
    z: Vector | None  # M⁻¹g
    older: dict[str, Twin]  # the vectors of the step before, for rules that read them
    memory: Memory | None


class Move(NamedTuple):
    """What happened since the direction was formed."""

    x: Vector
    g: Vector
    gprev: Vector
    g_max: Scalar
    alpha: Scalar
    quadratic_steps: Scalar
    stepped: Scalar  # if not, x is where it was and only g is new
    restart: Scalar
    s: Vector | None = None  # where the step was not αd
    fall: Scalar | None = None  # in f, if rounding leaves it meaningful; otherwise NaN
    known: dict[tuple[str, str], Scalar] | None = None  # products that the search has found
    true_g: Vector | None = None  # where g is not the objective's own gradient


class Bearing(NamedTuple):
    """The scalars of a new direction."""

    slope: Scalar
    d_d: Scalar
    g_g: Scalar
    scaled: Scalar
