"""The best point seen, and the marks that tell progress from noise."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, choose

NORM_PROGRESS = 0.5  # the factor by which the gradient's norm must fall to count
VALUE_PROGRESS = 0.25  # and the share of the allowance for noise by which f must


class Records(NamedTuple):
    """A point's merit is f there or, without f, the norm of the gradient."""

    best_x: Vector
    best_merit: Scalar
    best_iterate_merit: Scalar  # leaves out the trials that were rejected
    peak_norm: Scalar  # among the iterates
    merit_mark: Scalar  # at the last fall that counted
    norm_mark: Scalar
    progress_at: Scalar  # the pass that made either mark
    x0_max: Scalar  # ‖x0‖∞

    @classmethod
    def empty(cls, space: Space, x: Vector) -> "Records":
        """No records yet."""
        inf = space.scalar(jnp.inf)
        return cls(x, inf, inf, space.scalar(0), inf, inf, jnp.int32(0), space.max_norm(x))

    def enter(
        self, x: Vector, merit: Scalar, norm: Scalar, noise: Scalar, taken: Scalar, passes: Scalar
    ) -> "Records":
        """Enter an evaluation, whose merit is NaN if it does not count.

        `taken` says that it is now the iterate.
        """
        valid = ~jnp.isnan(merit)
        lower = merit + VALUE_PROGRESS * noise < self.merit_mark
        flatter = valid & (norm < NORM_PROGRESS * self.norm_mark)
        return Records(
            *choose(merit <= self.best_merit, (x, merit), (self.best_x, self.best_merit)),
            choose(taken & (merit < self.best_iterate_merit), merit, self.best_iterate_merit),
            choose(taken & valid & (norm > self.peak_norm), norm, self.peak_norm),
            choose(lower, merit, self.merit_mark),
            choose(flatter, norm, self.norm_mark),
            choose(lower | flatter, passes, self.progress_at),
            self.x0_max,
        )
