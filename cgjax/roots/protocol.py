"""What the root finder asks of a method: where to call F next, and what came of it."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from cgjax.core.problem import RootProblem
from cgjax.core.vectors import PyTree, Scalar, Vector

# A trial stands for a Newton step if it is at least this fraction of it.
NEARLY_NEWTON = 1 / 8


class Point(NamedTuple):
    """An evaluated point, with the Euclidean norm of its residual."""

    x: Vector
    f: Vector
    aux: PyTree
    norm: Scalar


class Trial(NamedTuple):
    """Where to call F. With exact products, the call also multiplies `tangent` by the Jacobian."""

    x: Vector
    tangent: Vector | None


class Call(NamedTuple):
    """An evaluated trial. `image` is J·`tangent`, or None if F is not to be differentiated."""

    point: Point
    tangent: Vector | None
    image: Vector | None


class Report(NamedTuple):
    """What a call has meant to a method."""

    accepted: Scalar  # the trial is the new iterate
    newton: Scalar  # the step to it estimates the distance to the root
    gained: Scalar  # it cut the residual by a tenth or more
    ended: Scalar  # the method gives way to the next
    stalled: Scalar  # and does so because Newton steps no longer gain

    @classmethod
    def of(cls, **flags: Scalar) -> "Report":
        """A report in which all else is false."""
        return cls(*(flags.get(name, jnp.asarray(False)) for name in cls._fields))


class Method(Protocol):
    """A state machine that makes one call of F a pass. `settings` are traced scalars."""

    def init(self, problem: RootProblem) -> Any:
        """A state with the right shapes."""

    def begin(self, problem: RootProblem, state: Any, iterate: Point, settings: Any) -> Any:
        """The state for a new start at `iterate`."""

    def propose(self, problem: RootProblem, state: Any, iterate: Point, settings: Any) -> Trial:
        """The next call. It is moved into the bounds afterwards."""

    def update(
        self, problem: RootProblem, state: Any, iterate: Point, call: Call, settings: Any
    ) -> tuple[Any, Report]:
        """Take in that call."""


class Progress(NamedTuple):
    """The residual at the last real gain, and the attempts made since."""

    mark: Scalar
    idle: Scalar

    @classmethod
    def at(cls, norm: Scalar) -> "Progress":
        """No attempt has been made yet."""
        return cls(norm, jnp.int32(0))

    def after(self, norm: Scalar, factor: float) -> "Progress":
        """After an attempt that reached `norm`."""
        gained = norm < factor * self.mark
        return Progress(jnp.where(gained, norm, self.mark), jnp.where(gained, 0, self.idle + 1))
