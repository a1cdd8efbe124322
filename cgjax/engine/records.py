"""The best point seen, and the other records that tell progress from a stall."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, choose


class Records(NamedTuple):
    """A point's merit is f there or, without f, the norm of the gradient."""

    best_x: Vector
    best_merit: Scalar
    best_iterate_merit: Scalar  # leaves out the trials that were rejected
    least_norm: Scalar
    peak_norm: Scalar  # among the iterates
    progress_at: Scalar  # the call that last set a record


def initial(space: Space, x: Vector) -> Records:
    """No records yet."""
    inf = space.scalar(jnp.inf)
    return Records(x, inf, inf, inf, space.scalar(0), jnp.int32(0))


def update(
    old: Records, x: Vector, merit: Scalar, norm: Scalar, valid: Scalar, taken: Scalar, call: Scalar
) -> Records:
    """Enter an evaluation, if it is `valid`; `taken` says that it is now the iterate."""
    merit, least = jnp.where(valid, merit, jnp.inf), jnp.where(valid, norm, jnp.inf)
    progress = (merit < old.best_merit) | (least < old.least_norm)
    return Records(
        best_x=choose(valid & (merit <= old.best_merit), x, old.best_x),
        best_merit=jnp.minimum(merit, old.best_merit),
        best_iterate_merit=jnp.minimum(jnp.where(taken, merit, jnp.inf), old.best_iterate_merit),
        least_norm=jnp.minimum(least, old.least_norm),
        peak_norm=jnp.maximum(jnp.where(valid & taken, norm, 0), old.peak_norm),
        progress_at=jnp.where(progress, call, old.progress_at),
    )
