"""The test of a step against the model's forecast, and the radius that follows from it."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.vectors import Scalar

# A step is acceptable if it achieves this share of the fall that the model forecasts.
LEAST_AGREEMENT = 1e-4


def agreement(fall: Scalar, forecast: Scalar) -> Scalar:
    """The share of the forecast fall that came true, or 0 if the model forecast none."""
    return jnp.where(forecast > 0, fall / forecast, 0)


def is_acceptable(fall: Scalar, forecast: Scalar) -> Scalar:
    """Whether the step lowers the merit by enough. A NaN never does."""
    return fall > LEAST_AGREEMENT * jnp.maximum(forecast, 0)


class RadiusRule(NamedTuple):
    """How the radius follows the agreement between the model and the function.

    Attributes:
        good: An agreement of at least this lets the next step be twice as long.
        exact: An agreement this close to 1 lets it be longer still.
        boost: The factor by which it may then be longer.
    """

    good: float
    exact: float
    boost: float

    def after(self, radius: Scalar, length: Scalar, agreed: Scalar, trusted: Scalar) -> Scalar:
        """The radius after a step of this length. It halves unless the model is `trusted`."""
        growth = jnp.where(agreed >= self.good, 2 * length, 0)
        growth = jnp.where(jnp.abs(agreed - 1) < self.exact, self.boost * length, growth)
        return jnp.where(trusted, jnp.maximum(radius, growth), jnp.fmin(radius, length) / 2)
