"""`on_host`."""

from collections.abc import Callable
from typing import Any

from cgjax.staging.callbacks import OnHost


def on_host(callback: Callable[..., Any]) -> OnHost:
    """Mark a callback as plain Python, to be run after each step with NumPy values, as in SciPy.

    A plain call runs any callback that way. This is needed under `jit` and other transformations,
    and in `multistart`.

    `True` or `StopIteration` stops the solve. Any other exception ends it and is raised by
    the call; under a transformation, as JAX's runtime error. Under `vmap` and in `multistart` the
    callback is called for each step of each solve, and stops that solve alone.

    Args:
        callback: `callback(x)` or, by that name, `callback(intermediate_result)`.

    Examples:
        >>> import cgjax
        >>> path = []
        >>> record = cgjax.on_host(path.append)
        >>> result = cgjax.minimize(lambda x: (x - 2) ** 4, 0.0, callback=record)
        >>> len(path) == int(result.nit)
        True
    """
    if not callable(callback):
        raise TypeError(f"on_host takes a function, got {type(callback).__name__}.")
    return callback if isinstance(callback, OnHost) else OnHost(callback)
