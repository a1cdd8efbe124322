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
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, times
from cgjax.descent.protocol import Direction, Step, measured, steepest_scale
from cgjax.descent.scaling import Scaling
from cgjax.descent.secant import Pair, secant_pair

LIFE = 20.0  # far more steps than unknowns mean a crawl along a valley, which a restart often ends
ASYMMETRY, LEAST_REMAINDER = 0.01, 1e-4


class Memory(NamedTuple):
    """Pairs in a ring. A slot whose row of `w` is zero is empty."""

    w: Vector
    y: Vector
    s_y: jax.Array
    pairs: Scalar  # taken in since the last restart
    scaling: Scaling | Scalar  # H₀ or, with a preconditioner, the factor on it


@dataclasses.dataclass(frozen=True)
class LBFGS:
    """d = −Hg, where H is the BFGS update of H₀ by the last `memory` pairs."""

    memory: int = 0  # in the table of methods, 0 leaves it to the size of the problem

    def stored_vectors(self, size: int) -> int:
        return 2 * self.memory + 1

    def init(self, space: Space, x: Vector, preconditioned: bool) -> Memory:
        rows, s_y = vectors.stacked_zeros(self.memory, x), jnp.zeros(self.memory, space.dtype)
        scaling = space.scalar(1) if preconditioned else Scaling.identity(space, x)
        return Memory(rows, rows, s_y, jnp.int32(0), scaling)

    def update(self, space: Space, memory: Memory, step: Step) -> tuple[Memory, Direction]:
        brought = jax.vmap(step.transport)
        memory = _remember(space, memory._replace(w=brought(memory.w), y=brought(memory.y)), step)
        g, empty = step.face.gradient(step.g), memory.pairs == 0
        u = space.dots(memory.w, g)
        q = vectors.subtract(g, vectors.weighted_sum(u, memory.y))
        if isinstance(memory.scaling, Scaling):
            r, gamma = memory.scaling.apply(q), 1.0
        else:
            r, gamma = step.precondition(q), memory.scaling  # type: ignore[misc]
        r = vectors.scale(jnp.where(empty, steepest_scale(space, step), gamma), r)
        v = space.dots(memory.y, r) - memory.s_y * u
        d = step.face.feasible(vectors.subtract(vectors.weighted_sum(v, memory.w), r))
        scaled = ~empty | (step.precondition is not None)
        return memory, Direction(d, *measured(space, g, d, g), scaled, empty, ~empty)


def _remember(space: Space, memory: Memory, step: Step) -> Memory:
    """Add the step's pair, if it shows upward curvature."""
    pair = secant_pair(space, step)
    forget = step.restart | (step.taken & (memory.pairs >= LIFE * (space.size + 5)))
    if isinstance(memory.scaling, Scaling):
        kept = choose(forget, Scaling.identity(space, pair.s), memory.scaling)
        scaling = memory.scaling.learn(space, pair)
        gamma = scaling.gamma
    else:
        kept = memory.scaling
        scaling = gamma = pair.s_y / space.dot(pair.y, step.precondition(pair.y))
    add = step.taken & ~forget & pair.shows_curvature() & (gamma > 0) & (gamma < jnp.inf)

    slots = jnp.arange(len(memory.s_y), dtype=jnp.int32)
    slot, latest = (
        jax.lax.rem(memory.pairs + k, jnp.int32(len(slots))) for k in (0, len(slots) - 1)
    )
    overlaps = space.dots(memory.w, pair.y)
    pair, conjugated = _conjugated(space, memory, latest, pair, _entry(overlaps, latest))
    here = add & (slots == slot)
    shares = jnp.where(here, 1, jnp.where(add & ~(conjugated & (slots == latest)), -overlaps, 0))

    def updated(rows: jax.Array, s: jax.Array) -> jax.Array:
        s = jnp.where(add, times(1 / pair.s_y, s), 0)
        staying = jnp.where(vectors.per_row(here | forget, rows), 0, rows)
        return staying + times(vectors.per_row(shares, rows), s[None])

    return Memory(
        blockwise(updated, memory.w, pair.s),
        vectors.write_row(memory.y, slot, pair.y, add),
        jnp.where(here, pair.s_y, memory.s_y),
        jnp.where(forget, 0, memory.pairs + add.astype(jnp.int32)),
        choose(add, scaling, kept),
    )


def _conjugated(
    space: Space, memory: Memory, latest: Scalar, pair: Pair, b: Scalar
) -> tuple[Pair, Scalar]:
    """The pair, made conjugate to the latest one if the two fit one quadratic, and whether so.

    H then meets both secant equations, as after an exact search (Vlček and Lukšan, 2013).
    b is s₋ᵀy / s₋ᵀy₋, which on a quadratic equals a = sᵀy₋ / s₋ᵀy₋.
    """
    w, y = (vectors.read_row(rows, latest) for rows in (memory.w, memory.y))
    s_y = _entry(memory.s_y, latest)
    a = space.dot(pair.s, y) / s_y
    remainder = pair.s_y - a * b * s_y
    fits = (a * b > 0) & ((a - b) ** 2 * s_y < ASYMMETRY * pair.s_y)
    fits &= remainder > LEAST_REMAINDER * pair.s_y
    new = Pair(
        vectors.add_scaled(pair.s, -a * s_y, w), vectors.add_scaled(pair.y, -b, y), remainder
    )
    return choose(fits, new, pair), fits


def _entry(values: jax.Array, slot: Scalar) -> Scalar:
    return vectors.read_row((values,), slot)[0]
