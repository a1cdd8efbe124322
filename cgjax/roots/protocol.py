"""What the root finder asks of a method: where to call F next, and what came of it."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from cgjax.core.problem import RootProblem
from cgjax.core.vectors import PyTree, Scalar, Vector

# A step at least this fraction of the Newton step estimates the distance to the root as well.
NEARLY_NEWTON = 1 / 8


def typical_size(
    problem: RootProblem, x: Vector, euclidean: bool = False, share: float = 1.0
) -> Scalar:
    """‖x‖∞ or ‖x‖₂, but at least this share of the floor that stands in for it near zero.

    The floor is the norm of x0 or of a vector of ones, whichever is less without being zero.
    """
    space = problem.space
    norm, ones = (space.length, space.size**0.5) if euclidean else (space.max_norm, 1.0)
    start = norm(problem.x0)
    return jnp.maximum(norm(x), share * jnp.where(start > 0, jnp.minimum(start, ones), ones))


class Point(NamedTuple):
    """An evaluated point, with the Euclidean norm of its residual."""

    x: Vector
    residual: Vector
    aux: PyTree
    norm: Scalar


class Trial(NamedTuple):
    """Where to call F. With exact products, the call also multiplies `tangent` by the Jacobian."""

    x: Vector
    tangent: Vector | None


class Call(NamedTuple):
    """An evaluated trial. `image` is J·`tangent`, and both are None without exact products."""

    point: Point
    tangent: Vector | None
    image: Vector | None


class StepReport(NamedTuple):
    """What a method tells the loop after a call.

    Attributes:
        accepted: Whether the trial is the new iterate.
        newton: Whether the step to the trial estimates the distance to the root.
        gained: Whether the step cut the norm of the residual by a tenth, or by half if it is
            spectral.
        ended: Whether the stage is over, so that the next one should begin.
        stalled: Whether it is over because Newton steps no longer lower the residual.
    """

    accepted: Scalar
    newton: Scalar
    gained: Scalar
    ended: Scalar
    stalled: Scalar

    @classmethod
    def of(cls, **flags: Scalar) -> "StepReport":
        """A report with the given flags, and with all others false."""
        return cls(*(flags.get(name, jnp.asarray(False)) for name in cls._fields))


class Method(Protocol):
    """A state machine that asks for one call of F in each pass of the loop.

    A method is a module with these three functions. Its `settings` are traced scalars, so that
    stages which differ only in them share compiled code.
    """

    def begin(self, problem: RootProblem, old: Any, iterate: Point, settings: Any) -> Any:
        """The state for a start at `iterate`. It may reuse the storage of an `old` one, if any."""

    def propose(self, problem: RootProblem, state: Any, iterate: Point, settings: Any) -> Trial:
        """Where to call F next. The loop moves the point into the bounds."""

    def update(
        self, problem: RootProblem, state: Any, iterate: Point, call: Call, settings: Any
    ) -> tuple[Any, StepReport]:
        """Take in the call at the proposed point."""


class StallCounter(NamedTuple):
    """Counts attempts that fail to lower the residual, so that a method can give up.

    Attributes:
        norm_at_gain: The norm of the residual after the last attempt that lowered it enough.
        idle: The number of attempts since then.
    """

    norm_at_gain: Scalar
    idle: Scalar

    @classmethod
    def at(cls, norm: Scalar) -> "StallCounter":
        """The counter for a start where the residual has this norm."""
        return cls(norm, jnp.int32(0))

    def after(self, norm: Scalar, factor: float) -> "StallCounter":
        """Count an attempt that reached `norm`. A fall by `factor` resets the count."""
        gained = norm < factor * self.norm_at_gain
        norm = jnp.where(gained, norm, self.norm_at_gain)
        return StallCounter(norm, jnp.where(gained, 0, self.idle + 1))
