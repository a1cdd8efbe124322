"""One step at a time of the truncated generalized conjugate residual method for J·d = b.

It needs no symmetry, and its caller supplies each product with J, so a flat loop can drive it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Operator, Scalar, Vector, choose

WINDOW = 50  # a solve has stagnated when this many products gain under 1%


class Solve(NamedTuple):
    """`r` is b − J·d. The rows of `q` are orthonormal, and are J times the rows of `p`."""

    d: Vector
    r: Vector
    r_norm: Scalar
    v: Vector  # the unit vector to multiply next
    p: Vector
    q: Vector
    stored: Scalar  # the pairs that have been written to p and q
    products: Scalar
    window_norm: Scalar
    exhausted: Scalar


def default_slots(size: int) -> int:
    """Small systems keep every direction, and so need no structure; large ones hardly gain."""
    return min(size, max(10, min(100, 20_000 // size))) if size <= 100_000 else 5


def empty(space: Space, like: Vector) -> Solve:
    """The storage for solves, each of which begins with `restart` or `recycle`."""
    zero, rows = vectors.zeros_like(like), vectors.stacked_zeros(default_slots(space.size), like)
    norm, count = space.scalar(0), jnp.int32(0)
    return Solve(zero, zero, norm, zero, rows, rows, count, count, norm, jnp.asarray(False))


def restart(solve: Solve, b: Vector, b_norm: Scalar) -> Solve:
    """Begin from d = 0, with no pairs."""
    count = jnp.int32(0)
    new = {"r": b, "r_norm": b_norm, "window_norm": b_norm, "stored": count, "products": count}
    return resume(solve._replace(d=vectors.zeros_like(b), **new))


def recycle(space: Space, solve: Solve, b: Vector) -> Solve:
    """Begin from the best d that the pairs of an earlier solve give."""
    along = _overlap(space, solve, b)
    r = vectors.subtract(b, vectors.weighted_sum(along, solve.q))
    fresh = restart(solve, r, space.length(r))
    return fresh._replace(d=vectors.weighted_sum(along, solve.p), stored=solve.stored)


def resume(solve: Solve) -> Solve:
    """Go on along the residual."""
    return solve._replace(v=vectors.scale(1 / solve.r_norm, solve.r), exhausted=jnp.asarray(False))


def _overlap(space: Space, solve: Solve, v: Vector) -> jax.Array:
    in_use = jnp.arange(len(solve.q[0]), dtype=jnp.int32) < solve.stored
    return jnp.where(in_use, space.dots(solve.q, v), 0)


def extend(space: Space, solve: Solve, image: Vector, wanted: Scalar) -> Solve:
    """Take in `image`, which is J·v. Unless `wanted`, `p` and `q` are left as they are."""
    slots = len(solve.p[0])
    overlap = _overlap(space, solve, image)
    q = vectors.subtract(image, vectors.weighted_sum(overlap, solve.q))
    p = vectors.subtract(solve.v, vectors.weighted_sum(overlap, solve.p))
    length = space.length(q)
    independent = (length > 10 * space.eps * space.length(image)) & jnp.isfinite(
        1 / length + length
    )
    p, q = vectors.scale(1 / length, p), vectors.scale(1 / length, q)
    along = space.dot(q, solve.r)
    d, r = choose(
        independent,
        (vectors.add_scaled(solve.d, along, p), vectors.add_scaled(solve.r, -along, q)),
        (solve.d, solve.r),
    )
    r_norm = space.length(r)
    stored, products = solve.stored + independent.astype(jnp.int32), solve.products + 1
    window_ends = jax.lax.rem(products, jnp.int32(WINDOW)) == 0
    exhausted = ~independent | (window_ends & (r_norm > 0.99 * solve.window_norm))
    if slots >= space.size and not any(map(jnp.iscomplexobj, image)):
        exhausted |= stored >= slots
    slot = jax.lax.rem(solve.stored, jnp.int32(slots))
    return Solve(
        d,
        r,
        r_norm,
        # Where r has not moved, as for a skew or indefinite J, it offers no new direction; q does.
        choose(r_norm < 0.999 * solve.r_norm, vectors.scale(1 / r_norm, r), q),
        vectors.write_row(solve.p, slot, p, wanted & independent),
        vectors.write_row(solve.q, slot, q, wanted & independent),
        stored,
        products,
        jnp.where(window_ends, r_norm, solve.window_norm),
        exhausted,
    )


def solve(
    space: Space,
    multiply: Operator,
    b: Vector,
    precondition: Operator | None,
    tolerance: Number,
    max_products: int,
) -> Vector:
    """Iterate on A·x = b until the recurrence has ‖b − A·x‖₂ ≤ `tolerance`, or stagnates."""

    def iterate(state: Solve) -> Solve:
        v = state.v if precondition is None else precondition(state.v)
        return extend(space, state._replace(v=v), multiply(v), jnp.asarray(True))

    return jax.lax.while_loop(
        lambda s: (s.r_norm > tolerance) & ~s.exhausted & (s.products < max_products),
        iterate,
        manual_axes.vary(restart(empty(space, b), b, space.length(b)), space.lanes),
    ).d
