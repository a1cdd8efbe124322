"""One step at a time of the truncated generalized conjugate residual method for J·d = b.

It needs no symmetry, and its caller supplies each product with J, so a flat loop can drive it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Operator, Scalar, Vector, choose

WINDOW = 50  # A solve has stagnated when this many products lower its residual by under 1%.


class GCRState(NamedTuple):
    """A linear solve in progress.

    Attributes:
        d: The solution so far.
        r: The residual b − J·d.
        r_norm: ‖r‖₂.
        v: The vector to multiply next. A caller may replace it, as by a preconditioned one.
        p: The stored directions, one a row. Once all slots are full, the oldest is overwritten.
        q: J times each row of `p`. These rows are orthonormal.
        stored: How many pairs of rows have been written to `p` and `q`, including overwritten ones.
        products: The number of products with J.
        window_norm: ‖r‖₂ when the present run of `WINDOW` products began.
        exhausted: Whether more products would not help.
    """

    d: Vector
    r: Vector
    r_norm: Scalar
    v: Vector
    p: Vector
    q: Vector
    stored: Scalar
    products: Scalar
    window_norm: Scalar
    exhausted: Scalar


def default_slots(size: int) -> int:
    """How many directions to store. Small systems keep all, while large ones would hardly gain."""
    return min(size, max(10, min(100, 20_000 // size))) if size <= 100_000 else 5


def empty(space: Space, like: Vector) -> GCRState:
    """The storage for solves, each of which begins with `restart` or `recycle`."""
    zero, rows = vectors.zeros_like(like), vectors.stacked_zeros(default_slots(space.size), like)
    norm, count = space.scalar(0), jnp.int32(0)
    return GCRState(zero, zero, norm, zero, rows, rows, count, count, norm, jnp.asarray(False))


def restart(state: GCRState, b: Vector, b_norm: Scalar) -> GCRState:
    """Begin from d = 0, with no pairs."""
    count = jnp.int32(0)
    new = {"r": b, "r_norm": b_norm, "window_norm": b_norm, "stored": count, "products": count}
    return resume(state._replace(d=vectors.zeros_like(b), **new))


def recycle(space: Space, state: GCRState, b: Vector) -> GCRState:
    """Begin from the best d that the pairs of an earlier solve give."""
    along = _overlap(space, state, b)
    r = vectors.subtract(b, vectors.weighted_sum(along, state.q))
    fresh = restart(state, r, space.length(r))
    return fresh._replace(d=vectors.weighted_sum(along, state.p), stored=state.stored)


def resume(state: GCRState) -> GCRState:
    """Make the residual the next vector to multiply, even if the solve was exhausted."""
    return state._replace(v=vectors.scale(1 / state.r_norm, state.r), exhausted=jnp.asarray(False))


def _overlap(space: Space, state: GCRState, v: Vector) -> jax.Array:
    """The inner products of v with the rows of `q`, and zero for rows that are not in use."""
    in_use = jnp.arange(len(state.q[0]), dtype=jnp.int32) < state.stored
    return jnp.where(in_use, space.dots(state.q, v), 0)


def extend(space: Space, state: GCRState, image: Vector, wanted: Scalar) -> GCRState:
    """Take in `image`, which is J·v. Unless `wanted`, `p` and `q` are left as they are."""
    slots = len(state.p[0])
    overlap = _overlap(space, state, image)
    q = vectors.subtract(image, vectors.weighted_sum(overlap, state.q))
    p = vectors.subtract(state.v, vectors.weighted_sum(overlap, state.p))
    length = space.length(q)
    independent = (length > 10 * space.eps * space.length(image)) & jnp.isfinite(
        1 / length + length
    )
    p, q = vectors.scale(1 / length, p), vectors.scale(1 / length, q)
    along = space.dot(q, state.r)
    d, r = choose(
        independent,
        (vectors.add_scaled(state.d, along, p), vectors.add_scaled(state.r, -along, q)),
        (state.d, state.r),
    )
    r_norm = space.length(r)
    stored, products = state.stored + independent.astype(jnp.int32), state.products + 1
    window_ends = jax.lax.rem(products, jnp.int32(WINDOW)) == 0
    exhausted = ~independent | (window_ends & (r_norm > 0.99 * state.window_norm))
    # n directions span a real space. Coefficients are real, so a complex space would need 2n.
    if slots >= space.size and not any(map(jnp.iscomplexobj, image)):
        exhausted |= stored >= slots
    slot = jax.lax.rem(state.stored, jnp.int32(slots))
    return GCRState(
        d,
        r,
        r_norm,
        # Where r has not moved, as for a skew or indefinite J, it offers no new direction; q does.
        choose(r_norm < 0.999 * state.r_norm, vectors.scale(1 / r_norm, r), q),
        vectors.write_row(state.p, slot, p, wanted & independent),
        vectors.write_row(state.q, slot, q, wanted & independent),
        stored,
        products,
        jnp.where(window_ends, r_norm, state.window_norm),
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

    def iterate(state: GCRState) -> GCRState:
        v = state.v if precondition is None else precondition(state.v)
        return extend(space, state._replace(v=v), multiply(v), jnp.asarray(True))

    return jax.lax.while_loop(
        lambda s: (s.r_norm > tolerance) & ~s.exhausted & (s.products < max_products),
        iterate,
        manual_axes.vary(restart(empty(space, b), b, space.length(b)), space.separate_axes),
    ).d
