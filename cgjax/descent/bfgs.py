"""Dense, self-scaled BFGS.

The BFGS update corrects an inverse Hessian H that is too large far sooner than one that is too
small, so the scaling errs on the large side. H starts as the identity, and the first pair scales it
only if it is too small, or so large that rounding would swamp the update. From then on, Oren and
Luenberger's (1974) factor is applied only where it makes H larger (Al-Baali, 1998).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core.flat import flatten, multiply, unflatten
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector
from cgjax.descent.protocol import Direction, Step, steepest_scale
from cgjax.descent.scaling import Scaling, rescales
from cgjax.descent.secant import secant_pair

# After the first pair, self-scaling multiplies H by at most this factor in one step.
MOST_GROWTH = 100.0


class InverseHessian(NamedTuple):
    """The state of BFGS.

    Attributes:
        matrix: H, as a real matrix. A complex unknown has two rows, one for each part.
        pairs: The number of pairs that have updated H since the last restart.
    """

    matrix: jax.Array
    pairs: Scalar


@dataclasses.dataclass(frozen=True)
class BFGS:
    """d = −Hg, where H is a full matrix that each step scales and updates."""

    def stored_vectors(self, size: int) -> int:
        return size

    def init(self, space: Space, x: Vector, preconditioned: bool) -> InverseHessian:
        return InverseHessian(jnp.eye(len(flatten(space, x)), dtype=space.dtype), jnp.int32(0))

    def update(
        self, space: Space, state: InverseHessian, step: Step
    ) -> tuple[InverseHessian, Direction]:
        pair = secant_pair(space, step)
        s, y, s_y = flatten(space, pair.s), flatten(space, pair.y), pair.s_y
        pairs = jnp.where(step.restart, 0, state.pairs)
        ones = unflatten(jnp.ones_like(s), step.g)
        diagonal = Scaling.restarted(space, step).apply(ones, None)
        matrix = jnp.where(step.restart, jnp.diag(flatten(space, diagonal)), state.matrix)
        h_y = multiply(matrix, y)
        y_h_y = multiply(y, h_y)
        add = step.taken & ~step.restart & pair.shows_curvature() & (y_h_y > 0) & (y_h_y < jnp.inf)
        # γH would have the right size along y. The first factor is as near to 1 as [γ, γ/√ε] gets.
        gamma = s_y / y_h_y
        first_scale = jnp.clip(1, gamma, gamma / space.eps**0.5)
        scale = jnp.where(pairs == 0, first_scale, _growth(step, s_y, gamma))
        # The BFGS update of scale·H is written as svᵀ + vsᵀ, which is symmetric by construction.
        v = ((1 + scale / gamma) / 2 * s - scale * h_y) / s_y
        matrix = jnp.where(add, scale * matrix + (jnp.outer(s, v) + jnp.outer(v, s)), matrix)
        pairs += add.astype(jnp.int32)

        g, empty = step.face.gradient(step.g), pairs == 0
        h_g = multiply(matrix, jnp.where(empty, steepest_scale(space, step), 1) * flatten(space, g))
        d = step.face.feasible(unflatten(-h_g, g))
        direction = Direction.of(space, g, d, ~empty, empty, rescales(space, step))
        return InverseHessian(matrix, pairs), direction


def _growth(step: Step, s_y: Scalar, gamma: Scalar) -> Scalar:
    """Oren and Luenberger's factor sᵀH⁻¹s/sᵀy, kept between 1 and `MOST_GROWTH`.

    If s = αd, then H⁻¹s is −α times the old gradient, so no inverse is needed. After any other
    step the factor is unknown, and its lower bound γ = sᵀy/yᵀHy stands in for it.
    """
    factor = -(step.alpha**2) * step.known["d", "gprev"] / s_y if step.known else gamma
    return jnp.clip(factor, 1, MOST_GROWTH)
