"""The best point seen, and when the solve last made progress."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, choose

# The gradient's norm makes progress when it falls below this fraction of `norm_mark`.
NORM_PROGRESS = 0.5
# The merit makes progress when it falls below `merit_mark` by this fraction of the noise in f.
VALUE_PROGRESS = 0.25


class Records(NamedTuple):
    """What the solve remembers of its evaluations.

    A point's merit is f there or, without f, the norm of the gradient. Lower is better.

    Attributes:
        best_x: The evaluated point with the lowest merit, even if it never became the iterate.
        best_merit: The merit at `best_x`. It is infinite until an evaluation has been finite.
        best_iterate_merit: The lowest merit of an evaluated iterate.
        peak_norm: The greatest norm of the gradient at an evaluated iterate.
        merit_mark: The merit when it last fell by enough to count as progress.
        norm_mark: The gradient's norm when it last fell by enough to count as progress.
        progress_at: The last pass in which either of them did so.
        x0_max: ‖x0‖∞.
    """

    best_x: Vector
    best_merit: Scalar
    best_iterate_merit: Scalar
    peak_norm: Scalar
    merit_mark: Scalar
    norm_mark: Scalar
    progress_at: Scalar
    x0_max: Scalar

    @classmethod
    def empty(cls, space: Space, x: Vector) -> "Records":
        """The records before the first evaluation, for a solve that starts at x."""
        inf = space.scalar(jnp.inf)
        return cls(x, inf, inf, space.scalar(0), inf, inf, jnp.int32(0), space.max_norm(x))

    def enter(
        self, x: Vector, merit: Scalar, norm: Scalar, noise: Scalar, kept: Scalar, passes: Scalar
    ) -> "Records":
        """The records after an evaluation at x. A merit of NaN leaves them as they are.

        `kept` says whether x has become the iterate.
        """
        valid = ~jnp.isnan(merit)
        lower = merit + VALUE_PROGRESS * noise < self.merit_mark
        flatter = valid & (norm < NORM_PROGRESS * self.norm_mark)
        return Records(
            *choose(merit <= self.best_merit, (x, merit), (self.best_x, self.best_merit)),
            choose(kept & (merit < self.best_iterate_merit), merit, self.best_iterate_merit),
            choose(kept & valid & (norm > self.peak_norm), norm, self.peak_norm),
            choose(lower, merit, self.merit_mark),
            choose(flatter, norm, self.norm_mark),
            choose(lower | flatter, passes, self.progress_at),
            self.x0_max,
        )
