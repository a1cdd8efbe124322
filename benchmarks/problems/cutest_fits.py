"""The overdetermined systems among CUTEst's nonlinear equations, as `sif2jax` defines them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.problems.cutest import family, moved_start

LARGEST = 200
COSTLY = frozenset(["DMN15102", "DMN15103"])


class Fit(NamedTuple):
    """Residuals with their standard start, and bounds if any is finite."""

    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None

    def started_at(self, x0: np.ndarray) -> "Fit":
        """The same fit from x0, moved into the bounds."""
        return self._replace(x0=x0 if self.bounds is None else np.clip(x0, *self.bounds))

    def moved(self, size: float, seed: int) -> "Fit":
        """The same fit from a `moved_start`."""
        return self.started_at(moved_start(self.x0, size, seed))


def fits() -> list[Fit]:
    """The 110 of up to 200 unknowns that are not costly, in the order of their names."""
    sources = family("_nonlinear_equations").nonlinear_equations_problems
    found = map(_as_fit, sorted(sources, key=lambda source: source.name))
    return [fit for fit in found if fit is not None]


def _as_fit(source: Any) -> Fit | None:
    x0 = np.array(source.y0, float)
    if source.name in COSTLY or x0.size > LARGEST:
        return None
    if jax.eval_shape(source.constraint, x0)[0].size <= x0.size:
        return None
    bounds = source.bounds and tuple(np.array(side, float) for side in source.bounds)
    bounds = bounds if bounds and np.isfinite(bounds).any() else None
    return Fit(source.name, lambda x: source.constraint(x)[0].ravel(), x0, bounds).started_at(x0)
