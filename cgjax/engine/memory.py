"""A preconditioner built from the last m steps and their changes of gradient.

It is the limited-memory BFGS matrix H. As Hy = s for the latest pair, Hager and Zhang's β
vanishes under it, and the preconditioned CG direction is just −Hg.

Each stored step is kept conjugate to all later ones: a new pair (s, y) takes from it the multiple
of s that makes it orthogonal to y. With those steps, each over its sᵀy, as the rows of W,
H = (I − WᵀY)H₀(I − YᵀW) + Wᵀdiag(sᵀy)W. That is four products, where the two-loop recursion has 2m
dependent steps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, real_product, times

Operator: TypeAlias = Callable[[Vector], Vector]

# A diagonal that keeps changing spoils conjugacy, which triples the steps on a Laplacian. So
# beyond small sizes it is used only once its arithmetic mean is well above its harmonic mean.
SMALL_SIZE, LEAST_SPREAD = 100, 1.2
RELATIVE_LIFE = 500  # steps; a diagonal from x² all but freezes an unknown that is near zero


class Memory(NamedTuple):
    """Pairs in a ring. A slot whose row of `w` is zero is empty."""

    w: Vector
    y: Vector
    s_y: jax.Array
    diagonal: Vector | None  # of the matrix that the pairs update, unless the user gives one
    uneven: Scalar  # whether that diagonal is in use
    relative: Scalar  # whether it started from x², and not from ones
    gamma: Scalar  # that matrix's factor
    pairs: Scalar


def empty(space: Space, slots: int, x: Vector, learn_diagonal: bool) -> Memory:
    """A memory with no pairs."""
    rows = vectors.stacked_zeros(slots, x)
    memory = Memory(
        rows,
        rows,
        jnp.zeros(slots, space.dtype),
        blockwise(lambda block: jnp.ones_like(block.real), x) if learn_diagonal else None,
        jnp.asarray(space.size <= SMALL_SIZE),
        jnp.asarray(False),
        space.scalar(1),
        jnp.int32(0),
    )
    return before_start(memory)


def before_start(memory: Memory) -> Memory:
    """A start changes the units as a retry does; this makes it arrive at the plain ones."""
    return memory._replace(relative=jnp.asarray(memory.diagonal is not None))


def has_outlived(space: Space, memory: Memory, steps: Scalar) -> Scalar:
    """Far more steps than unknowns mean a crawl along a valley, which a fresh start often ends."""
    life = min(20 * space.size + 100, 2**30)
    return (steps >= life) | (memory.relative & (steps >= RELATIVE_LIFE))


def change_units(memory: Memory, retry: Scalar, outlived: Scalar) -> Memory:
    """Have every other retry measure each unknown by its own size.

    Where sizes differ widely, rounding in the small unknowns can swamp the gradient in the large
    ones, so that no step along it helps and no pair reveals their scales.
    """
    if memory.diagonal is None:
        return memory
    return memory._replace(relative=jnp.where(retry, ~memory.relative, memory.relative & ~outlived))


def remember(
    space: Space,
    memory: Memory,
    x: Vector,
    s: Vector,
    y: Vector,
    s_y: Scalar,
    wanted: Scalar,
    forget: Scalar,
    precondition: Operator | None,
) -> Memory:
    """Drop all pairs if `forget`; then add (s, y) if it is `wanted` and shows upward curvature."""
    pairs = jnp.where(forget, 0, memory.pairs)
    kept = memory.diagonal and choose(forget, _first_diagonal(x, memory.relative), memory.diagonal)
    diagonal, uneven = (
        (None, memory.uneven) if kept is None else _learn_diagonal(space, kept, s, y, s_y)
    )
    gamma = s_y / space.dot(y, _initial_matrix(diagonal, uneven, precondition)(y))
    add = wanted & (s_y > 1 / jnp.finfo(s_y.dtype).max ** 0.9) & (gamma > 0) & (gamma < jnp.inf)

    slot = jax.lax.rem(pairs, jnp.int32(len(memory.s_y)))
    here = add & (jnp.arange(len(memory.s_y), dtype=jnp.int32) == slot)
    shares = jnp.where(here, 1, jnp.where(add & ~forget, -space.dots(memory.w, y), 0))

    def conjugated(rows: jax.Array, step: jax.Array) -> jax.Array:
        step = jnp.where(add, times(1 / s_y, step), 0)
        staying = jnp.where(vectors.per_row(here | forget, rows), 0, rows)
        return staying + times(vectors.per_row(shares, rows), step[None])

    return Memory(
        blockwise(conjugated, memory.w, s),
        vectors.write_row(memory.y, slot, y, add),
        jnp.where(here, s_y, memory.s_y),
        choose(add, diagonal, kept),
        choose(add, uneven, memory.uneven | forget),
        memory.relative,
        jnp.where(add, gamma, jnp.where(forget, 1, memory.gamma)),
        pairs + add.astype(jnp.int32),
    )


def direction(space: Space, memory: Memory, g: Vector, precondition: Operator | None) -> Vector:
    """−Hg."""
    u = space.dots(memory.w, g)
    q = vectors.subtract(g, vectors.weighted_sum(u, memory.y))
    r = vectors.scale(
        memory.gamma, _initial_matrix(memory.diagonal, memory.uneven, precondition)(q)
    )
    v = space.dots(memory.y, r) - memory.s_y * u
    return vectors.subtract(vectors.weighted_sum(v, memory.w), r)


def _first_diagonal(x: Vector, relative: Scalar) -> Vector:
    def squares(block: jax.Array) -> jax.Array:
        least = float(jnp.finfo(block.dtype).tiny) ** 0.5
        square = real_product(block, block)
        return jnp.where(relative & (block != 0), jnp.clip(square, least, 1 / least), 1)

    return blockwise(squares, x)


def _initial_matrix(
    diagonal: Vector | None, uneven: Scalar, precondition: Operator | None
) -> Operator:
    if diagonal is None:
        assert precondition is not None
        return precondition
    return lambda v: blockwise(lambda h, block: times(jnp.where(uneven, h, 1), block), diagonal, v)


def _learn_diagonal(
    space: Space, diagonal: Vector, s: Vector, y: Vector, s_y: Scalar
) -> tuple[Vector, Scalar]:
    """Rescale to fit the pair, then keep the diagonal of the BFGS update of the inverse.

    This is Gilbert and Lemaréchal's (1989) way to learn each unknown's scale. Also returns whether
    the scales differ enough to be used.
    """
    y_terms = blockwise(lambda h, v: real_product(times(h, v), v), diagonal, y)
    s_terms = blockwise(lambda h, v: real_product(times(1 / h, v), v), diagonal, s)
    if space.size <= SMALL_SIZE:
        sums, uneven = space.reduce([y_terms, s_terms]), jnp.asarray(True)
    else:
        reciprocals = blockwise(jnp.reciprocal, diagonal)
        *sums, total, reciprocal_total = space.reduce([y_terms, s_terms, diagonal, reciprocals])
        uneven = total * reciprocal_total > LEAST_SPREAD * float(space.size) ** 2
    per_y, per_s = 1 / jnp.stack(sums)

    def update(h: jax.Array, y_term: jax.Array, s_term: jax.Array) -> jax.Array:
        change = 1 + times(per_y, y_term) - times(per_s, s_term)
        return times(s_y * per_y, h) / jnp.maximum(change, space.eps**0.5)

    return blockwise(update, diagonal, y_terms, s_terms), uneven
