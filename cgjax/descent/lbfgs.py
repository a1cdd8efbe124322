"""Limited-memory BFGS, in a compact form.

With the steps as the rows of S and the changes of gradient as those of Y, let R be the upper
triangle of SYᵀ and W = R⁻¹S (Byrd, Nocedal and Schnabel, 1994). Then

    H = (I − WᵀY)·H₀·(I − YᵀW) + Wᵀ·diag(sᵀy)·W,

which takes four matrix-vector products, where the two-loop recursion over m pairs has 2m steps
that each wait for the last. W is stored in place of S. A new pair (s, y) adds the row s/sᵀy, and
subtracts from every other row the multiple of s that makes that row orthogonal to y.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, choose, times
from cgjax.descent.protocol import Direction, Step, steepest_scale
from cgjax.descent.scaling import Scaling, rescales
from cgjax.descent.secant import Pair, secant_pair
from cgjax.xla.one_kernel.branches import if_needed

# Two pairs (s, y) and (s′, y′) fit one quadratic if (sᵀy′ − s′ᵀy)² is below this share of
# sᵀy·s′ᵀy′.
ASYMMETRY = 0.01
# A pair is made conjugate to the previous one only if that leaves it this share of its sᵀy.
LEAST_REMAINDER = 1e-4


class Memory(NamedTuple):
    """The state of L-BFGS: the last pairs, in a ring buffer with one slot for each.

    Attributes:
        w: The rows of W. A slot whose row is zero is empty, whatever `y` and `s_y` hold there.
        y: The rows of Y.
        s_y: sᵀy for each slot.
        latest: The pair that was added last, whose s cannot be read back from `w` exactly.
        pairs: The number of pairs added since the buffer was last emptied.
        scaling: The initial matrix H₀.
    """

    w: Vector
    y: Vector
    s_y: jax.Array
    latest: Pair
    pairs: Scalar
    scaling: Scaling


@dataclasses.dataclass(frozen=True)
class LBFGS:
    """d = −Hg, where H is the BFGS update of H₀ by the last `memory` pairs.

    In a `Method`, a `memory` of 0 is replaced before the solve by one that suits the problem.
    """

    memory: int = 0

    def stored_vectors(self, size: int) -> int:
        return 2 * self.memory + 3

    def init(self, space: Space, x: Vector, preconditioned: bool) -> Memory:
        rows, zero = vectors.stacked_zeros(self.memory, x), vectors.zeros_like(x)
        s_y, latest = jnp.zeros(self.memory, space.dtype), Pair(zero, zero, space.scalar(1))
        return Memory(
            rows, rows, s_y, latest, jnp.int32(0), Scaling.first(space, x, preconditioned)
        )

    def update(self, space: Space, memory: Memory, step: Step) -> tuple[Memory, Direction]:
        memory = _remember(space, _transported(memory, step.transport), step)
        g, steepest = step.face.gradient(step.g), memory.scaling.pairs == 0
        # The formula for H is applied from the right: u = Wg, q = g − Yᵀu and r = H₀q.
        u = space.dots(memory.w, g)
        q = vectors.subtract(g, vectors.weighted_sum(u, memory.y))
        r = memory.scaling.apply(q, step.precondition)
        r = vectors.scale(jnp.where(steepest, steepest_scale(space, step), 1), r)
        # With v = Yr − diag(sᵀy)·u, the direction −Hg is Wᵀv − r.
        v = space.dots(memory.y, r) - memory.s_y * u
        d = step.face.feasible(vectors.subtract(vectors.weighted_sum(v, memory.w), r))
        scaled = ~steepest | (step.precondition is not None)
        return memory, Direction.of(space, g, d, scaled, steepest, rescales(space, step))


def _transported(memory: Memory, transport: Operator) -> Memory:
    """The memory with its pairs brought to the new iterate, which matters only on a manifold."""
    s, y, s_y = memory.latest
    rows, latest = jax.vmap(transport), Pair(transport(s), transport(y), s_y)
    return memory._replace(w=rows(memory.w), y=rows(memory.y), latest=latest)


def _remember(space: Space, memory: Memory, step: Step) -> Memory:
    """Add the step's pair if it shows positive curvature, or empty the memory at a restart."""
    pair = secant_pair(space, step)
    scaling = memory.scaling.learn(space, pair, step)
    add = step.taken & ~step.restart & pair.shows_curvature() & scaling.is_sound()

    def without_pair() -> Scaling:
        first = Scaling.restarted(space, step)
        return choose(add, scaling, choose(step.restart, first, memory.scaling))

    scaling = if_needed(~add, without_pair, scaling)
    latest = choose(add, _conjugated(space, pair, memory.latest, memory.pairs > 0), memory.latest)
    pairs = jnp.where(step.restart, 0, memory.pairs + add.astype(jnp.int32))

    # Without a new pair, the latest one is written to its own slot again, so no branch is needed.
    slot = jax.lax.rem(jnp.maximum(pairs - 1, 0), jnp.int32(len(memory.s_y)))
    here = jnp.arange(len(memory.s_y), dtype=jnp.int32) == slot
    # Each row of W gains its share of s, and the new pair's row is cleared first.
    shares = jnp.where(here, 1, -space.dots(memory.w, latest.y)) * jnp.where(add, 1 / latest.s_y, 0)

    def updated(rows: jax.Array, s: jax.Array) -> jax.Array:
        kept = jnp.where(vectors.per_row((here & add) | step.restart, rows), 0, rows)
        return kept + times(vectors.per_row(shares, rows), s[None])

    w, y = blockwise(updated, memory.w, latest.s), vectors.write_row(memory.y, slot, latest.y)
    return Memory(w, y, jnp.where(here, latest.s_y, memory.s_y), latest, pairs, scaling)


def _conjugated(space: Space, pair: Pair, last: Pair, has_last: Scalar) -> Pair:
    """The pair, made conjugate to the last one if the two fit one quadratic.

    H then meets both secant equations, as it would after an exact line search (after Vlček and
    Lukšan, 2013).
    """
    # A quadratic has one symmetric Hessian, so there a = b.
    a, b = space.dot(pair.s, last.y) / last.s_y, space.dot(last.s, pair.y) / last.s_y
    remainder = pair.s_y - a * b * last.s_y
    fits = has_last & (a * b > 0) & ((a - b) ** 2 * last.s_y < ASYMMETRY * pair.s_y)
    fits &= remainder > LEAST_REMAINDER * pair.s_y
    a, b, s_y = jnp.where(fits, a, 0), jnp.where(fits, b, 0), jnp.where(fits, remainder, pair.s_y)
    return Pair(vectors.add_scaled(pair.s, -a, last.s), vectors.add_scaled(pair.y, -b, last.y), s_y)
