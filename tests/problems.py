"""Objectives with known answers, shared so that their compiled solves are shared too."""

import jax
import jax.numpy as jnp
import numpy as np


def quadratic(x, scale=1.0, offset=0.0):
    """Least at all ones."""
    return scale * jnp.sum(jnp.arange(1, x.size + 1, dtype=x.dtype) * (x - 1) ** 2) + offset


def rosenbrock(x):
    """Least at all ones."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


ROSENBROCK_START = np.array([-1.2, 1.0])


class Calls:
    """Records the points at which a function really runs."""

    def __init__(self, function):
        self._function = function
        self._points = []

    def __call__(self, x, *args):
        jax.debug.callback(lambda x: self._points.append(np.array(x)), x)
        return self._function(x, *args)

    def take(self):
        """The points since the last time."""
        jax.effects_barrier()
        points = np.array(self._points)
        self._points.clear()
        return points
