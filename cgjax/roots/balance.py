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

SAMPLES = 4  # The products that make one measurement.
SPREAD = 100.0  # Rows closer in size keep their weights, as rough ones spoil a clustered spectrum.
FINAL_SPREAD = 4.0  # The same for the last digits, where the largest rounding hides the others.
FIRST_AFTER = 30  # The calls before the first measurement, which most easy systems never reach.
BACKOFF = 3  # Each later one comes after this many times as many calls.


class Balance(NamedTuple):
    """The weights, and a measurement that may replace them."""

    weights: Vector
    sizes: Vector  # of the rows, summed over the samples so far
    left: Scalar  # samples still to be taken
    next_at: Scalar  # the number of calls at which the next measurement is due
    final: Scalar  # a measurement has been made for the last digits
    forced: Scalar  # the present measurement is that one

    @property
    def measuring(self) -> Scalar:
        """Whether the next call is a sample."""
        return self.left > 0


def init(problem: RootProblem) -> Balance:
    """Equal weights."""
    ones, no = blockwise(jnp.ones_like, magnitudes(problem.x0)), jnp.asarray(False)
    return Balance(ones, ones, jnp.int32(0), jnp.int32(FIRST_AFTER), no, no)


def weighted(problem: RootProblem, balance: Balance, point: Point) -> Point:
    """The point with its residual weighted. A point that is not finite stays so."""
    f = apply(balance, point.f)
    norm = jnp.where(jnp.isfinite(point.norm), problem.space.length(f), point.norm)
    return point._replace(f=f, norm=norm)


def apply(balance: Balance, f: Vector) -> Vector:
    """W·f."""
    return blockwise(vectors.times, balance.weights, f)


def undo(balance: Balance, f: Vector) -> Vector:
    """W⁻¹·f."""
    return blockwise(lambda w, block: block / w.astype(block.dtype), balance.weights, f)


def plan(balance: Balance, calls: Scalar, at_rounding: Scalar) -> Balance:
    """Start a measurement if one is due, or the first time that steps are `at_rounding`."""
    forced = at_rounding & ~balance.final
    started = balance._replace(
        left=jnp.int32(SAMPLES),
        next_at=BACKOFF * jnp.maximum(calls, FIRST_AFTER),
        final=balance.final | forced,
        forced=forced,
    )
    return choose(~balance.measuring & (forced | (calls >= balance.next_at)), started, balance)


def direction(problem: RootProblem, balance: Balance) -> Vector:
    """The vector to multiply for the next sample."""
    return random_vector(problem.space, problem.x0, balance.left)


def take_sample(
    problem: RootProblem, balance: Balance, f: Vector, change: Vector
) -> tuple[Balance, Scalar]:
    """Take in the change of F over a short step. Also says whether the weights are new."""
    space = problem.space

    def add(total: jax.Array, f: jax.Array, change: jax.Array) -> jax.Array:
        size = jnp.where(jnp.isfinite(change), abs(change), 0)
        # The residual counts too, or an equation on a flat tail would outweigh all the others.
        return jnp.where(balance.left == SAMPLES, 0, total) + size + space.eps**0.5 * abs(f)

    def invert(size: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(1 / size) & (1 / size > 0), space.eps**0.5 / size, old)

    sizes = blockwise(add, balance.sizes, f, change)
    weights = blockwise(invert, sizes, balance.weights)
    ratios = blockwise(lambda s, w: s * w, sizes, balance.weights)
    inverses = blockwise(lambda ratio: jnp.where(ratio > 0, 1 / ratio, 0), ratios)
    largest, inverse_least = space.reduce(maxima=[ratios, inverses])
    spread = largest * inverse_least
    renewed = (balance.left == 1) & (spread > jnp.where(balance.forced, FINAL_SPREAD, SPREAD))
    weights = choose(renewed, weights, balance.weights)
    return balance._replace(weights=weights, sizes=sizes, left=balance.left - 1), renewed
