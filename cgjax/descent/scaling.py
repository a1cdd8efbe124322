"""A diagonal estimate of the inverse Hessian, which learns the scale of each unknown.

Each pair rescales it, and then replaces its inverse by the diagonal of that inverse's BFGS update
(Gilbert and Lemaréchal, 1989). That update is slow to change an entry whose share of the pair is
small, so each entry is also drawn towards sᵢ/yᵢ, which is exact where f is separable.

A diagonal that keeps changing spoils conjugacy, which can cost ten times the steps on a Laplacian.
So it stops changing while f is quadratic and, beyond small sizes, is used only if it is uneven.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, choose, real_product, times
from cgjax.descent.protocol import Step
from cgjax.descent.secant import Pair

SMALL_SIZE = 100
LEAST_SPREAD = 1.2  # the ratio of arithmetic to harmonic mean from which a diagonal is uneven
SETTLING_STEPS = 10  # the run of quadratic lines that halves the rate of learning
PULL, SEPARABLE_PULL = 0.05, 0.5  # at small sizes; and as far as all sᵢyᵢ are positive
EARLY_PAIRS = 400  # a separable f is solved by then; later, such steps come by chance
NEGLIGIBLE_SHARE = 0.2  # of the mean share; sᵢ/yᵢ means little below it


class Scaling(NamedTuple):
    """H₀: `diagonal` if that is `uneven`, and else γ times the identity or the preconditioner."""

    diagonal: Vector | None
    uneven: Scalar
    gamma: Scalar
    pairs: Scalar  # that it has learned from

    @classmethod
    def first(cls, space: Space, x: Vector, preconditioned: bool) -> "Scaling":
        """The matrix before any pair."""
        ones = None if preconditioned else blockwise(lambda v: jnp.ones_like(v.real), x)
        return cls(ones, jnp.asarray(not preconditioned), space.scalar(1), jnp.int32(0))

    @classmethod
    def restarted(cls, space: Space, step: Step) -> "Scaling":
        """The matrix to restart with."""
        first = cls.first(space, step.g, step.precondition is not None)
        if first.diagonal is None or step.extent is None:
            return first
        squares = blockwise(_squared_size, step.extent)
        return first._replace(diagonal=choose(rescales(space, step), squares, first.diagonal))

    def is_sound(self) -> Scalar:
        """Whether the pair that it has just learned from could be used."""
        return (self.gamma > 0) & (self.gamma < jnp.inf)

    def apply(self, v: Vector, precondition: Operator | None) -> Vector:
        """H₀v."""
        if self.diagonal is None:
            assert precondition is not None
            return vectors.scale(self.gamma, precondition(v))
        uneven, gamma = self.uneven, self.gamma
        entries = blockwise(lambda h: jnp.where(uneven, h, gamma.astype(h.dtype)), self.diagonal)
        return blockwise(times, entries, v)

    def learn(self, space: Space, pair: Pair, step: Step) -> "Scaling":
        """The matrix that has taken in the step's pair."""
        s, y, s_y = pair
        if self.diagonal is None:
            assert step.precondition is not None
            return self._replace(
                gamma=s_y / space.dot(y, step.precondition(y)), pairs=self.pairs + 1
            )
        y_terms = blockwise(lambda h, v: real_product(times(h, v), v), self.diagonal, y)
        s_terms = blockwise(lambda h, v: real_product(times(1 / h, v), v), self.diagonal, s)
        gross_terms = vectors.magnitudes(vectors.products(s, y))
        y_total, s_total, gross = space.reduce([y_terms, s_terms, gross_terms])
        pull = jnp.where(self.pairs < EARLY_PAIRS, SEPARABLE_PULL * (s_y / gross) ** 32, 0)
        pull += PULL if space.size <= SMALL_SIZE else 0
        rate = 1 / (1 + (step.quadratic_steps.astype(space.dtype) / SETTLING_STEPS) ** 4)

        def update(h: jax.Array, y_term: jax.Array, s_term: jax.Array) -> jax.Array:
            y_share, s_share = times(1 / y_total, y_term), times(1 / s_total, s_term)
            excess = s_share - y_share
            drawn = 1 + times(pull, excess) / (s_share + y_share + NEGLIGIBLE_SHARE / space.size)
            change = drawn / jnp.maximum(1 - excess, space.eps**0.5) - 1
            return times(s_y / y_total, h) * (1 + times(rate, change))

        uneven, gamma = self.uneven, s_y / y_total
        if space.size > SMALL_SIZE:
            sums = space.reduce([self.diagonal, blockwise(jnp.reciprocal, self.diagonal)])
            uneven = sums[0] * sums[1] > LEAST_SPREAD * float(space.size) ** 2
            gamma = s_y / space.dot(y, y)
        in_range = jnp.isfinite(y_total + s_total + 1 / y_total + 1 / s_total)
        diagonal = blockwise(update, self.diagonal, y_terms, s_terms)
        return Scaling(diagonal, uneven, jnp.where(in_range, gamma, jnp.nan), self.pairs + 1)


def rescales(space: Space, step: Step) -> Scalar | bool:
    """Whether to restart from the diagonal x² (after Dennis and Schnabel, 1983).

    A large unknown is otherwise never moved by more than rounding beside a tiny, stiff one, so no
    pair shows its curvature. A long diagonal would take too many steps to unlearn a bad guess.
    """
    return step.rescale if space.size <= SMALL_SIZE and step.precondition is None else False


def _squared_size(x: jax.Array) -> jax.Array:
    largest = float(jnp.finfo(x.dtype).max) ** 0.2
    return jnp.where(x == 0, 1, jnp.clip(jnp.abs(x), 1 / largest, largest)) ** 2
