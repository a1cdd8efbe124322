"""The stopping test when no tolerance is given: is the gradient at the level of rounding?

One call at x + p, where p changes each unknown by a small fraction, shows how the gradient answers
to relative changes of x. x is a solution if a far smaller change would account for its gradient.
This needs no scale for f, and no comparison with a start that may have been absurdly far off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import lanes, vectors
from cgjax.core.box import without
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, magnitudes, products, times

# An unknown that tends to zero is measured against this fraction of its starting size.
FLOOR, FLOOR_IF_LENIENT = 1e-4, 0.1
RATIO_IF_LENIENT = 0.05
# An entry of the change in g can be small by chance, so each entry gets slack and a few may fail.
ENTRY_SLACK, ENTRY_EXCEPTIONS = 20.0, 0.02


def resolution(space: Space) -> float:
    """The relative change of x that counts as rounding."""
    return max(4 * space.eps, 1e-12)


class Checks(NamedTuple):
    """The schedule of the test, which backs off each time it fails."""

    made: Scalar
    earliest: Scalar  # the step from which another may be made

    def after(self, checked: Scalar, nit: Scalar) -> "Checks":
        """The schedule after a pass that may have been a check."""
        made = self.made + checked.astype(jnp.int32)
        return Checks(made, jnp.where(checked, nit + made, self.earliest))


class Finding(NamedTuple):
    """What a check shows."""

    stationary: Scalar
    curvature: Scalar  # along p, in which the stiffest directions dominate
    value_noise: Scalar  # the change in f that rounding x would cause


def is_tiny(space: Space, step: Scalar, x: Vector, x0_max: Scalar) -> Scalar:
    """Whether a step is so short that the test is worth a call."""
    floor = FLOOR * jnp.minimum(x0_max, 1)
    return step <= 30 * resolution(space) * (jnp.sqrt(space.dot(x, x)) + floor)


def no_checks(problem: Problem) -> Checks | None:
    """The schedule at the start; None if there is a tolerance to go by."""
    return Checks(jnp.int32(0), jnp.int32(0)) if problem.limits.tol is None else None


def nearby(problem: Problem, x: Vector, x0_max: Scalar, lenient: Scalar, seed: Scalar) -> Vector:
    """The point x + p."""
    radius = resolution(problem.space) ** 0.5
    floor = problem.space.scalar(jnp.where(lenient, FLOOR_IF_LENIENT, FLOOR))
    for_zeros = floor * jnp.where(x0_max > 0, x0_max, 1)

    def offset(index: int, block: jax.Array, start: jax.Array) -> jax.Array:
        # Scaling by `floor` first keeps XLA from storing this as a vector outside the loop.
        least = jnp.abs(times(floor, start))
        least = jnp.where(least > 0, least, for_zeros.astype(least.dtype))
        size = jnp.abs(block) + jnp.minimum(least, floor.astype(least.dtype))
        return (radius * size * _signed_weights(size, seed + 7919 * index)).astype(block.dtype)

    p = tuple(offset(i, *blocks) for i, blocks in enumerate(zip(x, problem.x0, strict=True)))
    if problem.box is not None:
        p = blockwise(
            lambda v, step, low, high: jnp.where((v + step < low) | (v + step > high), -step, step),
            x,
            p,
            *problem.box,
        )
    return problem.inside(blockwise(jnp.add, x, p))


def examine(
    problem: Problem,
    checking: Scalar,
    here: tuple[Vector, Vector],
    near: tuple[Vector, Vector],
    lenient: Scalar,
    peak_norm: Scalar,
) -> Finding:
    """If `checking`, compare (x, g) `here` with the same `near`. If `lenient`, less is asked."""
    space = problem.space

    def compare(own: Scalar) -> Finding:
        ratio = space.scalar(jnp.where(lenient, RATIO_IF_LENIENT, resolution(space) ** 0.5))
        (x, g), (p, change) = here, map(vectors.subtract, near, here)
        if problem.box is not None:
            held = problem.box.binding(x, g)
            g, change = without(held, g), without(held, change)
        entry_ratio = jnp.minimum(ENTRY_SLACK * ratio, 0.4)
        outliers = blockwise(lambda a, b: jnp.abs(a) > times(entry_ratio, jnp.abs(b)), g, change)
        strain = blockwise(_strain, x, problem.x0, p, change)
        failing, bend, p_p, g_max, largest, most_strain = space.reduce(
            [outliers, products(p, change), products(p, p)],
            [magnitudes(g), magnitudes(change), strain],
            lean=True,
        )
        in_norm = (g_max <= ratio * largest) & (largest < jnp.inf) & (most_strain <= peak_norm)
        stationary = own & in_norm & (failing <= ENTRY_EXCEPTIONS * space.size)
        return Finding(stationary, bend / p_p, jnp.abs(bend) * resolution(space))

    zero = space.scalar(0)
    return lanes.when(checking, compare, Finding(jnp.asarray(False), zero, zero))


def _strain(x: jax.Array, x0: jax.Array, p: jax.Array, change: jax.Array) -> jax.Array:
    """For unknowns taken to be zero, a lower bound on the gradient that their start would have had.

    If no gradient seen was that large, the unknown is tiny but matters, like a prefactor of 1e-18,
    and p has moved it too far to show anything.
    """
    vanished = jnp.abs(x * (1 / FLOOR)) < jnp.abs(x0)
    return jnp.where(vanished, jnp.abs(change * p / x0), 0)


def _signed_weights(like: jax.Array, seed: Scalar) -> jax.Array:
    """Scattered numbers of size ½ to 1, from a hash that costs far less than `jax.random`."""
    bits = seed.astype(jnp.uint32) + jnp.uint32(1)
    for axis in range(like.ndim):
        index = jax.lax.broadcasted_iota(jnp.uint32, like.shape, axis)
        bits = bits * jnp.uint32(2654435761) + index
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761)
    uniform = ((bits >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24).astype(like.dtype)
    return jnp.where(uniform < 0.5, uniform - 1, uniform)
