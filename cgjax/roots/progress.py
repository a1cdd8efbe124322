"""Counts the attempts since the residual last fell by a given factor."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.vectors import Scalar


class Progress(NamedTuple):
    """The residual at the last real gain, and the attempts made since."""

    mark: Scalar
    idle: Scalar

    @classmethod
    def at(cls, norm: Scalar) -> "Progress":
        """No attempt has been made yet."""
        return cls(norm, jnp.int32(0))

    def after(self, norm: Scalar, factor: float) -> "Progress":
        """After an attempt that reached `norm`."""
        gained = norm < factor * self.mark
        return Progress(jnp.where(gained, norm, self.mark), jnp.where(gained, 0, self.idle + 1))
