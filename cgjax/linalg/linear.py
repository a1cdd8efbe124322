"""Matrix-free linear solves that check their answer, and give NaN rather than a wrong one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, choose
from cgjax.linalg import gcr

ROUNDS = 4  # of solving again for the true residual, from which the recurrences drift


def _target(space: Space) -> float:
    return space.eps**0.8


def _max_products(space: Space) -> int:
    return min(1000 + 10 * space.size, 200_000)


class _Iterate(NamedTuple):
    x: Vector
    r: Vector
    d: Vector
    r_z: Scalar
    r_r: Scalar
    products: Scalar


def conjugate_gradient(
    space: Space, precondition: Operator | None, multiply: Operator, b: Vector
) -> Vector:
    """An attempt at A⁻¹b for a symmetric A and ‖b‖ = 1."""

    def iterate(it: _Iterate) -> _Iterate:
        z = it.r if precondition is None else precondition(it.r)
        r_z = space.dot(it.r, z)
        d = vectors.add_scaled(z, r_z / it.r_z, it.d)
        image = multiply(d)
        alpha = r_z / space.dot(d, image)
        r = vectors.add_scaled(it.r, -alpha, image)
        x = vectors.add_scaled(it.x, alpha, d)
        return _Iterate(x, r, d, r_z, space.dot(r, r), it.products + 1)

    zero = vectors.zeros_like(b)
    first = _Iterate(zero, b, zero, space.scalar(1), space.dot(b, b), jnp.int32(0))
    return jax.lax.while_loop(
        lambda it: (it.r_r > _target(space) ** 2) & (it.products < _max_products(space)),
        iterate,
        manual_axes.vary(first, space.lanes),
    ).x


def conjugate_residual(space: Space, multiply: Operator, b: Vector) -> Vector:
    """An attempt at A⁻¹b for any A and ‖b‖ = 1."""
    rows = vectors.stacked_zeros(gcr.default_slots(space.size), b)
    return jax.lax.while_loop(
        lambda s: (s.r_norm > _target(space)) & ~s.exhausted & (s.products < _max_products(space)),
        lambda s: gcr.extend(space, s, multiply(s.v), jnp.asarray(True)),
        manual_axes.vary(gcr.start(b, space.length(b), rows, rows), space.lanes),
    ).d


def checked_solve(
    space: Space,
    attempt: Callable[[Operator, Vector], Vector],
    meaningful: Scalar,
    multiply: Operator,
    b: Vector,
) -> Vector:
    """A⁻¹b, or NaN if the residual stays large or the system is not `meaningful`. 0 gives 0."""
    b_norm = space.length(b)

    def refine(
        carry: tuple[Vector, Vector, Scalar, Scalar],
    ) -> tuple[Vector, Vector, Scalar, Scalar]:
        x, r, r_norm, rounds = carry
        new_x = vectors.add_scaled(x, r_norm, attempt(multiply, vectors.scale(1 / r_norm, r)))
        new_r = vectors.subtract(b, multiply(new_x))
        new_norm = space.length(new_r)
        x, r, kept_norm = choose(new_norm < r_norm, (new_x, new_r, new_norm), (x, r, r_norm))
        return x, r, kept_norm, jnp.where(new_norm < r_norm / 2, rounds + 1, ROUNDS)

    x, _, r_norm, _ = jax.lax.while_loop(
        lambda c: meaningful & (c[2] > space.eps**0.65 * b_norm) & (c[3] < ROUNDS),
        refine,
        manual_axes.vary((vectors.zeros_like(b), b, b_norm, jnp.int32(0)), space.lanes),
    )
    solved = r_norm <= 10 * space.eps**0.5 * b_norm
    return blockwise(lambda block: jnp.where(solved, block, jnp.nan), x)
