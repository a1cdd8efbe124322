"""What the minimiser asks of a method of descent."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, choose
from cgjax.geometry.protocol import Face


class Step(NamedTuple):
    """What has happened since the last direction was formed. Vectors belong to the iterate."""

    taken: Scalar  # if not, x is where it was, though g may be more exact
    restart: Scalar  # whether to forget all steps so far
    g: Vector
    gprev: Vector
    d: Vector
    s: Vector | None  # the move, unless it is exactly αd
    alpha: Scalar
    norm: Scalar  # of g, or of a gradient near it
    fall: Scalar  # in f; NaN where rounding or interpolation leaves it meaningless
    quadratic_steps: Scalar
    known: dict[tuple[str, str], Scalar]  # inner products that the line search has found
    face: Face
    transport: Operator  # brings vectors from the iterate before
    precondition: Operator | None
    rescale: Scalar | bool = False  # whether a restart is to measure each unknown by its size
    extent: Vector | None = None  # those sizes


class Direction(NamedTuple):
    """A search direction, with the scalars that a line search starts from."""

    d: Vector
    slope: Scalar
    d_d: Scalar
    g_g: Scalar
    scaled: Scalar  # whether α = 1 is the natural step
    steepest: Scalar  # whether it owes nothing to earlier steps
    follows_last: Scalar  # whether the last step's length is a guide to this one's

    @classmethod
    def of(
        cls,
        space: Space,
        g: Vector,
        d: Vector,
        scaled: Scalar,
        fresh: Scalar,
        rescaled: Scalar | bool,
    ) -> "Direction":
        """A quasi-Newton direction, measured. A `fresh` one comes from no pairs."""
        slope, d_d, g_g = space.dot(g, d), space.dot(d, d), space.dot(g, g)
        return cls(d, slope, d_d, g_g, scaled, choose(rescaled, jnp.asarray(False), fresh), ~fresh)


class Descent(Protocol):
    """Turns steps into directions. Its state is any pytree of arrays."""

    def stored_vectors(self, size: int) -> int:
        """About how many vectors the state holds, for `size` unknowns."""

    def init(self, space: Space, x: Vector, preconditioned: bool) -> Any:
        """The state before the first gradient."""

    def update(self, space: Space, state: Any, step: Step) -> tuple[Any, Direction]:
        """The next direction. Without a step taken or a restart, it and the state stay the same."""


def steepest_scale(space: Space, step: Step) -> Scalar:
    """The factor on steepest descent: 1, unless its square would overflow or vanish."""
    info = min((jnp.finfo(block.dtype) for block in step.g), key=lambda info: float(info.max))
    tiny, huge = 1e3 * float(info.tiny) ** 0.5, (float(info.max) / space.size) ** 0.5 / 4
    extreme = (step.norm > huge) | ((step.norm < tiny) & (step.norm > tiny**1.5))
    return 1 / jnp.where(extreme, step.norm, 1)
