"""Dense, self-scaled BFGS.

The update corrects too large a matrix far sooner than too small a one. So H starts large, at the
identity as far as the first pair and rounding allow, and Oren and Luenberger's (1974) factor
is applied only where it makes H larger (Al-Baali, 1998).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from cgjax.core.space import Space
from cgjax.core.vectors import FULL_PRECISION, Scalar, Vector
from cgjax.descent.protocol import Direction, Step, steepest_scale
from cgjax.descent.scaling import Scaling, rescales
from cgjax.descent.secant import secant_pair

MOST_GROWTH = 100.0  # of H in one step


class InverseHessian(NamedTuple):
    """H, over the real and imaginary parts of the unknowns."""

    matrix: jax.Array
    pairs: Scalar  # taken in since the last restart


@dataclasses.dataclass(frozen=True)
class BFGS:
    """d = −Hg, where H is a full matrix that each step scales and updates."""

    def stored_vectors(self, size: int) -> int:
        return size

    def init(self, space: Space, x: Vector, preconditioned: bool) -> InverseHessian:
        return InverseHessian(jnp.eye(len(_ravel(space, x)), dtype=space.dtype), jnp.int32(0))

    def update(
        self, space: Space, state: InverseHessian, step: Step
    ) -> tuple[InverseHessian, Direction]:
        pair = secant_pair(space, step)
        s, y, s_y = _ravel(space, pair.s), _ravel(space, pair.y), pair.s_y
        pairs = jnp.where(step.restart, 0, state.pairs)
        ones = _unravel(space, step.g, jnp.ones_like(s))
        first = Scaling.restarted(space, step).apply(ones, None)
        matrix = jnp.where(step.restart, jnp.diag(_ravel(space, first)), state.matrix)
        h_y = _times(matrix, y)
        y_h_y = _times(y, h_y)
        add = step.taken & ~step.restart & pair.shows_curvature() & (y_h_y > 0) & (y_h_y < jnp.inf)
        gamma = s_y / y_h_y
        first_scale = jnp.clip(1, gamma, gamma / space.eps**0.5)
        scale = jnp.where(pairs == 0, first_scale, _growth(step, s_y, gamma))
        v = ((1 + scale / gamma) / 2 * s - scale * h_y) / s_y
        matrix = jnp.where(add, scale * matrix + (jnp.outer(s, v) + jnp.outer(v, s)), matrix)
        pairs += add.astype(jnp.int32)

        g, empty = step.face.gradient(step.g), pairs == 0
        h_g = _times(matrix, jnp.where(empty, steepest_scale(space, step), 1) * _ravel(space, g))
        d = step.face.feasible(_unravel(space, g, -h_g))
        direction = Direction.of(space, g, d, ~empty, empty, rescales(space, step))
        return InverseHessian(matrix, pairs), direction


def _growth(step: Step, s_y: Scalar, gamma: Scalar) -> Scalar:
    """sᵀH⁻¹s/sᵀy after a straight step. Otherwise that is unknown, and its lower bound γ serves."""
    factor = -(step.alpha**2) * step.known["d", "gprev"] / s_y if step.known else gamma
    return jnp.clip(factor, 1, MOST_GROWTH)


def _times(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision=FULL_PRECISION)


def _real_parts(space: Space, v: Vector) -> list[list[jax.Array]]:
    parts = ([block.real, block.imag] if jnp.iscomplexobj(block) else [block] for block in v)
    return [[part.astype(space.dtype) for part in block] for block in parts]


def _ravel(space: Space, v: Vector) -> jax.Array:
    return ravel_pytree(_real_parts(space, v))[0]


def _unravel(space: Space, like: Vector, flat: jax.Array) -> Vector:
    parts = ravel_pytree(_real_parts(space, like))[1](flat)
    blocks = (jax.lax.complex(*part) if len(part) == 2 else part[0] for part in parts)
    return tuple(block.astype(old.dtype) for block, old in zip(blocks, like, strict=True))
