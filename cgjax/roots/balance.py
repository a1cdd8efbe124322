"""Weights for the equations of a system whose Jacobian is never formed.

In ‖F‖, large equations hide small ones: first by their residual, and at the end by their rounding.
Dividing each by the size of its row of the Jacobian gives them all an equal say, and makes the
linear solves easier too. The sizes come from products with a few random vectors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import RootProblem
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, magnitudes
from cgjax.linalg.sampling import random_vector
from cgjax.roots.protocol import Point

# One measurement takes this many products with random vectors.
SAMPLES = 4
# The weights change only if the weighted rows differ in size by more than this factor, because
# rough weights would spoil a clustered spectrum.
SPREAD = 100.0
# This factor applies instead once steps are at rounding, where the largest row hides the others.
FINAL_SPREAD = 4.0
# The first measurement comes after this many calls, which most easy systems never reach.
FIRST_AFTER = 30
# Each later measurement waits until the number of calls has grown by this factor.
BACKOFF = 3


class Balance(NamedTuple):
    """The weights, and a measurement that may replace them.

    Attributes:
        weights: The diagonal of W, by which the residual is multiplied.
        sizes: The size of each row, summed over the samples so far.
        samples_left: How many samples the present measurement still needs.
        due_at: The number of calls at which the next measurement is due.
        final_begun: Whether the one measurement for steps at rounding has been started.
        is_final: Whether the present measurement is that one.
    """

    weights: Vector
    sizes: Vector
    samples_left: Scalar
    due_at: Scalar
    final_begun: Scalar
    is_final: Scalar

    @property
    def measuring(self) -> Scalar:
        """Whether the next call is a sample."""
        return self.samples_left > 0


def init(problem: RootProblem) -> Balance:
    """Equal weights."""
    ones, no = blockwise(jnp.ones_like, magnitudes(problem.x0)), jnp.asarray(False)
    return Balance(ones, ones, jnp.int32(0), jnp.int32(FIRST_AFTER), no, no)


def weighted(problem: RootProblem, balance: Balance, point: Point) -> Point:
    """The point with its residual weighted. A point that is not finite stays so."""
    residual = apply(balance, point.residual)
    norm = jnp.where(jnp.isfinite(point.norm), problem.space.length(residual), point.norm)
    return point._replace(residual=residual, norm=norm)


def apply(balance: Balance, residual: Vector) -> Vector:
    """W times a residual, or times a change of one."""
    return blockwise(vectors.times, balance.weights, residual)


def undo(balance: Balance, residual: Vector) -> Vector:
    """W⁻¹ times a weighted residual."""
    return blockwise(lambda w, block: block / w.astype(block.dtype), balance.weights, residual)


def plan(balance: Balance, calls: Scalar, at_rounding: Scalar) -> Balance:
    """Start a measurement if one is due, or the first time that steps are `at_rounding`."""
    is_final = at_rounding & ~balance.final_begun
    started = balance._replace(
        samples_left=jnp.int32(SAMPLES),
        due_at=BACKOFF * jnp.maximum(calls, FIRST_AFTER),
        final_begun=balance.final_begun | is_final,
        is_final=is_final,
    )
    return choose(~balance.measuring & (is_final | (calls >= balance.due_at)), started, balance)


def direction(problem: RootProblem, balance: Balance) -> Vector:
    """The vector to multiply for the next sample."""
    return random_vector(problem.space, problem.x0, balance.samples_left)


def take_sample(
    problem: RootProblem, balance: Balance, residual: Vector, change: Vector
) -> tuple[Balance, Scalar]:
    """Take in the change of F over a short step. Also says whether the weights are new."""
    space, left = problem.space, balance.samples_left

    def add(total: jax.Array, residual: jax.Array, change: jax.Array) -> jax.Array:
        size = jnp.where(jnp.isfinite(change), abs(change), 0)
        # The residual counts too, or an equation on a flat tail would outweigh all the others.
        return jnp.where(left == SAMPLES, 0, total) + size + space.eps**0.5 * abs(residual)

    def invert(size: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(1 / size) & (1 / size > 0), space.eps**0.5 / size, old)

    sizes = blockwise(add, balance.sizes, residual, change)
    weights = blockwise(invert, sizes, balance.weights)
    ratios = blockwise(lambda s, w: s * w, sizes, balance.weights)
    inverses = blockwise(lambda ratio: jnp.where(ratio > 0, 1 / ratio, 0), ratios)
    largest, inverse_least = space.reduce(maxima=[ratios, inverses])
    spread = largest * inverse_least
    renewed = (left == 1) & (spread > jnp.where(balance.is_final, FINAL_SPREAD, SPREAD))
    weights = choose(renewed, weights, balance.weights)
    return balance._replace(weights=weights, sizes=sizes, samples_left=left - 1), renewed
