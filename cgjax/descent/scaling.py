"""A diagonal estimate of the inverse Hessian, which learns the scale of each unknown.

Each pair (s, y) scales the diagonal D so that yᵀDy = sᵀy, and then replaces D⁻¹ by the diagonal of
its BFGS update (Gilbert and Lemaréchal, 1989). That update is slow to change the entry of an
unknown that contributes little to the pair. So each entry is also pulled towards sᵢ/yᵢ, which is
the inverse curvature along that unknown if f is separable.

A diagonal that keeps changing spoils conjugacy, which can cost ten times the steps on a Laplacian.
So the ratios of its entries stop changing while f is quadratic, and a large problem uses it only
if those entries differ enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector, blockwise, choose, real_product, times
from cgjax.descent.protocol import Step
from cgjax.descent.secant import Pair

# A problem with at most this many unknowns counts as small, and always uses the diagonal.
SMALL_SIZE = 100
# A larger one uses it only if its arithmetic mean exceeds its harmonic mean by this factor.
LEAST_SPREAD = 1.2
# After this many steps in a row along which f was quadratic, the diagonal learns at half the rate.
SETTLING_STEPS = 10
# In a small problem, every pair pulls the entries towards sᵢ/yᵢ with this strength.
PULL = 0.05
# At any size, this much strength is added if no sᵢyᵢ is negative, as for a convex, separable f.
SEPARABLE_PULL = 0.5
# `SEPARABLE_PULL` applies to the first this many pairs. A separable f is solved by then, so a later
# pair looks separable only by chance.
EARLY_PAIRS = 400
# The pull fades for an unknown whose share of the pair is below this fraction of the mean share,
# as its sᵢ/yᵢ then means little.
NEGLIGIBLE_SHARE = 0.2


class Scaling(NamedTuple):
    """The initial matrix H₀ of a quasi-Newton method: D, γI or, with a preconditioner, γM⁻¹.

    Attributes:
        diagonal: The entries of D, or None with a preconditioner.
        uneven: Whether H₀ is D, and not γI. D goes on learning either way.
        gamma: The factor γ.
        pairs: The number of pairs that it has learned from since the last restart.
    """

    diagonal: Vector | None
    uneven: Scalar
    gamma: Scalar
    pairs: Scalar

    @classmethod
    def first(cls, space: Space, x: Vector, preconditioned: bool) -> "Scaling":
        """The matrix before any pair: the identity, or the preconditioner."""
        ones = None if preconditioned else blockwise(lambda v: jnp.ones_like(v.real), x)
        return cls(ones, jnp.asarray(not preconditioned), space.scalar(1), jnp.int32(0))

    @classmethod
    def restarted(cls, space: Space, step: Step) -> "Scaling":
        """The matrix to restart with: the first one, or diag(x²) if the restart `rescales`."""
        first = cls.first(space, step.g, step.precondition is not None)
        if first.diagonal is None or step.extent is None:
            return first
        squares = blockwise(_squared_size, step.extent)
        return first._replace(diagonal=choose(rescales(space, step), squares, first.diagonal))

    def is_sound(self) -> Scalar:
        """Whether this result of `learn` is usable. A bad pair leaves γ outside (0, ∞)."""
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
        """The matrix updated by the step's pair. Check it with `is_sound` before keeping it."""
        s, y, s_y = pair
        if self.diagonal is None:
            assert step.precondition is not None
            return self._replace(
                gamma=s_y / space.dot(y, step.precondition(y)), pairs=self.pairs + 1
            )
        # An unknown's shares of the pair are its terms of yᵀDy and sᵀD⁻¹s, each over the total.
        y_terms = blockwise(lambda h, v: real_product(times(h, v), v), self.diagonal, y)
        s_terms = blockwise(lambda h, v: real_product(times(1 / h, v), v), self.diagonal, s)
        gross_terms = vectors.magnitudes(vectors.products(s, y))
        y_total, s_total, gross = space.reduce([y_terms, s_terms, gross_terms])
        # sᵀy/Σ|sᵢyᵢ| is 1 if no term is negative, and its high power falls quickly otherwise.
        pull = jnp.where(self.pairs < EARLY_PAIRS, SEPARABLE_PULL * (s_y / gross) ** 32, 0)
        pull += PULL if space.size <= SMALL_SIZE else 0
        rate = 1 / (1 + (step.quadratic_steps.astype(space.dtype) / SETTLING_STEPS) ** 4)

        def update(h: jax.Array, y_term: jax.Array, s_term: jax.Array) -> jax.Array:
            y_share, s_share = times(1 / y_total, y_term), times(1 / s_total, s_term)
            # The excess is positive where h is too small for |sᵢ/yᵢ|, relative to other entries.
            # The BFGS update divides h by 1 − excess, and the pull moves it the same way.
            excess = s_share - y_share
            pulled = 1 + times(pull, excess) / (s_share + y_share + NEGLIGIBLE_SHARE / space.size)
            change = pulled / jnp.maximum(1 - excess, space.eps**0.5) - 1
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
    """Whether this restart starts from diag(x²) (after Dennis and Schnabel, 1983).

    Steepest descent takes steps so short, to suit a tiny and stiff unknown, that a large unknown
    moves by less than its rounding, and no pair shows its curvature. Only small problems are
    rescaled, as a large one would take too many steps to correct a bad guess.
    """
    return step.rescale if space.size <= SMALL_SIZE and step.precondition is None else False


def _squared_size(x: jax.Array) -> jax.Array:
    """|x|², or 1 where x is 0. It is clipped so that it can be squared again without overflow."""
    largest = float(jnp.finfo(x.dtype).max) ** 0.2
    return jnp.where(x == 0, 1, jnp.clip(jnp.abs(x), 1 / largest, largest)) ** 2
