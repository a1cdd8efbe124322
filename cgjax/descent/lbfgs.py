"""Limited-memory BFGS, in a compact form.

With the steps as the rows of S and the changes of gradient as those of Y, let R be the upper
triangle of SYᵀ and W = R⁻¹S (Byrd, Nocedal and Schnabel, 1994). Then

    H = (I − WᵀY)·H₀·(I − YᵀW) + Wᵀ·diag(sᵀy)·W,

which takes four products where the two-loop recursion has 2m dependent steps. W is stored in place
of S: a new pair takes from each row the multiple of s that makes the row orthogonal to y.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, choose, times
from cgjax.descent import scaling
from cgjax.descent.protocol import Direction, Step, measured, steepest_scale
from cgjax.descent.secant import Pair, secant_pair


class Memory(NamedTuple):
    """Pairs in a ring. A slot whose row of `w` is zero is empty."""

    w: Vector
    y: Vector
    s_y: jax.Array
    pairs: Scalar  # taken in since the last restart
    gamma: Scalar  # the factor on H₀
    diagonal: Vector | None  # of H₀, unless the user gives a preconditioner
    uneven: Scalar  # whether that diagonal is in use


@dataclasses.dataclass(frozen=True)
class LBFGS:
    """d = −Hg, where H is the BFGS update of H₀ by the last `memory` pairs."""

    memory: int = 0  # in the table of methods, 0 leaves it to the size of the problem

    def stored_vectors(self, size: int) -> int:
        return 2 * self.memory + 1

    def init(self, space: Space, x: Vector, preconditioned: bool) -> Memory:
        rows, s_y = vectors.stacked_zeros(self.memory, x), jnp.zeros(self.memory, space.dtype)
        diagonal = None if preconditioned else blockwise(lambda v: jnp.ones_like(v.real), x)
        return Memory(rows, rows, s_y, jnp.int32(0), space.scalar(1), diagonal, jnp.asarray(True))

    def update(self, space: Space, memory: Memory, step: Step) -> tuple[Memory, Direction]:
        brought = jax.vmap(step.transport)
        memory = _remember(space, memory._replace(w=brought(memory.w), y=brought(memory.y)), step)
        g, empty = step.face.gradient(step.g), memory.pairs == 0
        gamma = jnp.where(empty, steepest_scale(space, step), memory.gamma)
        u = space.dots(memory.w, g)
        q = vectors.subtract(g, vectors.weighted_sum(u, memory.y))
        r = vectors.scale(gamma, _initial_matrix(memory.diagonal, memory.uneven, step)(q))
        v = space.dots(memory.y, r) - memory.s_y * u
        d = step.face.feasible(vectors.subtract(vectors.weighted_sum(v, memory.w), r))
        scaled = ~empty | (step.precondition is not None)
        return memory, Direction(d, *measured(space, g, d, g), scaled, empty, ~empty)


def _remember(space: Space, memory: Memory, step: Step) -> Memory:
    pair, factor = secant_pair(space, step)
    s, y, s_y = pair = Pair(pair.s, vectors.scale(factor, pair.y), factor * pair.s_y)
    # Far more steps than unknowns mean a crawl along a valley, which a fresh start often ends.
    forget = step.restart | (step.taken & (memory.pairs >= min(20 * space.size + 100, 2**30)))
    pairs = jnp.where(forget, 0, memory.pairs)
    kept = memory.diagonal and blockwise(lambda h: jnp.where(forget, 1, h), memory.diagonal)
    diagonal, uneven = (None, memory.uneven) if kept is None else scaling.learn(space, kept, pair)
    gamma = s_y / space.dot(y, _initial_matrix(diagonal, uneven, step)(y))
    add = step.taken & ~forget & pair.shows_curvature() & (gamma > 0) & (gamma < jnp.inf)

    slot = jax.lax.rem(pairs, jnp.int32(len(memory.s_y)))
    here = add & (jnp.arange(len(memory.s_y), dtype=jnp.int32) == slot)
    shares = jnp.where(here, 1, jnp.where(add, -space.dots(memory.w, y), 0))

    def conjugated(rows: jax.Array, step: jax.Array) -> jax.Array:
        step = jnp.where(add, times(1 / s_y, step), 0)
        staying = jnp.where(vectors.per_row(here | forget, rows), 0, rows)
        return staying + times(vectors.per_row(shares, rows), step[None])

    return Memory(
        blockwise(conjugated, memory.w, s),
        vectors.write_row(memory.y, slot, y, add),
        jnp.where(here, s_y, memory.s_y),
        pairs + add.astype(jnp.int32),
        jnp.where(add, gamma, memory.gamma),
        choose(add, diagonal, kept),
        choose(add, uneven, memory.uneven),
    )


def _initial_matrix(diagonal: Vector | None, uneven: Scalar, step: Step) -> Operator:
    if diagonal is None:
        assert step.precondition is not None
        return step.precondition
    return lambda v: blockwise(lambda h, block: times(jnp.where(uneven, h, 1), block), diagonal, v)
