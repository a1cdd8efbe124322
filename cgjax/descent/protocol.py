"""What the minimiser asks of a method of descent."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, choose
from cgjax.geometry.protocol import Face


class Step(NamedTuple):
    """What has happened since the last direction was formed.

    On a manifold, all its vectors are tangent at the new iterate.

    Attributes:
        taken: Whether a step was taken. If not, a true g may still have replaced an estimate.
        restart: Whether to forget all steps so far.
        g: The gradient at the new iterate.
        gprev: The gradient before the step.
        d: The direction of the step.
        s: The change in x, or None if that is always exactly αd.
        alpha: The step length α.
        norm: The norm of g or of a gradient near it. Only its order of magnitude matters.
        fall: How far f fell. It is NaN if the fall is lost in rounding, or is only an estimate.
        quadratic_steps: Steps in a row, up to this one, along which f was quadratic.
        known: Inner products that the line search has already found, under keys such as
            `("d", "g")`. It is empty unless `s` is None.
        face: The subspace in which to seek the next direction, such as that of the free unknowns.
        transport: Brings a vector from the previous iterate to the new one.
        precondition: g ↦ M⁻¹g, if there is a preconditioner.
        rescale: Whether this restart should scale each unknown by its size.
        extent: The size of each unknown, which such a restart needs.
        values: f after and before the step, or None if the solve has no f.
    """

    taken: Scalar
    restart: Scalar
    g: Vector
    gprev: Vector
    d: Vector
    s: Vector | None
    alpha: Scalar
    norm: Scalar
    fall: Scalar
    quadratic_steps: Scalar
    known: dict[tuple[str, str], Scalar]
    face: Face
    transport: Operator
    precondition: Operator | None
    rescale: Scalar | bool = False
    extent: Vector | None = None
    values: tuple[Scalar, Scalar] | None = None


class Direction(NamedTuple):
    """A search direction, with the scalars that a line search starts from.

    Attributes:
        d: The direction.
        slope: gᵀd.
        d_d: ‖d‖².
        g_g: ‖g‖² within the face. Conjugate gradients with a preconditioner give gᵀM⁻¹g.
        scaled: Whether d has the length of a Newton step, so that α = 1 is natural.
        steepest: Whether d is steepest descent, preconditioned or not, so that a restart would
            give the same direction again.
        follows_last: Whether the last step's α is a guide to the first trial along d.
    """

    d: Vector
    slope: Scalar
    d_d: Scalar
    g_g: Scalar
    scaled: Scalar
    steepest: Scalar
    follows_last: Scalar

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
        """The record for a quasi-Newton direction d.

        A `fresh` direction uses no curvature pairs. It counts as steepest descent unless it is
        `rescaled`, which means that a restart has scaled each unknown by its size.
        """
        slope, d_d, g_g = space.dot(g, d), space.dot(d, d), space.dot(g, g)
        return cls(d, slope, d_d, g_g, scaled, choose(rescaled, jnp.asarray(False), fresh), ~fresh)


class Descent(Protocol):
    """A method that turns steps into directions. Its state is any pytree of arrays."""

    def stored_vectors(self, size: int) -> int:
        """About how many vectors the state holds, for `size` unknowns."""

    def init(self, space: Space, x: Vector, preconditioned: bool) -> Any:
        """The state before the first gradient."""

    def update(self, space: Space, state: Any, step: Step) -> tuple[Any, Direction]:
        """The new state and the next direction.

        The minimiser calls this on every pass of its loop, even during a line search. So neither
        may change while g stays the same and there is no step and no restart.
        """


def steepest_scale(space: Space, step: Step) -> Scalar:
    """The factor c in the steepest descent d = −cg.

    It is 1, or 1/‖g‖ where ‖g‖² would overflow or underflow in the narrowest dtype of g.
    """
    info = min((jnp.finfo(block.dtype) for block in step.g), key=lambda info: float(info.max))
    tiny, huge = 1e3 * float(info.tiny) ** 0.5, (float(info.max) / space.size) ** 0.5 / 4
    extreme = (step.norm > huge) | ((step.norm < tiny) & (step.norm > tiny**1.5))
    return 1 / jnp.where(extreme, step.norm, 1)
