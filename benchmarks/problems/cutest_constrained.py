"""CUTEst's problems with general constraints, as `sif2jax` defines them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problems.cutest import family


class Constrained(NamedTuple):
    """Minimise `fun` with `equal` = 0 and `above` ≥ 0, within the bounds. Either may be empty."""

    name: str
    fun: Callable[[jax.Array], jax.Array]
    equal: Callable[[jax.Array], jax.Array]
    above: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None

    @property
    def constraints(self) -> list[dict[str, Any]]:
        """The constraints in SciPy's form."""
        kinds = {"eq": self.equal, "ineq": self.above}
        return [{"type": k, "fun": c} for k, c in kinds.items() if jax.eval_shape(c, self.x0).size]

    def violation(self, x: np.ndarray) -> float:
        """The largest violation of a constraint at x."""
        return float(np.max([0, *np.abs(self.equal(x)), *-np.asarray(self.above(x))]))

    def started_at(self, x0: np.ndarray) -> "Constrained":
        """The same problem from x0, moved into the bounds."""
        return self._replace(x0=x0 if self.bounds is None else np.clip(x0, *self.bounds))

    def moved(self, size: float, seed: int) -> "Constrained":
        """The problem with each entry of its start moved by about `size`·max(|x|, 0.01)."""
        noise = np.random.default_rng(seed).standard_normal(self.x0.shape)
        return self.started_at(self.x0 + size * np.maximum(np.abs(self.x0), 0.01) * noise)


def sources() -> dict[str, Any]:
    """The `sif2jax` problems by name."""
    found = (
        *family("_constrained_minimisation").constrained_minimisation_problems,
        *family("_quadratic_problems").constrained_quadratic_problems,
    )
    return {source.name: source for source in sorted(found, key=lambda source: source.name)}


def as_constrained(source: Any) -> Constrained:
    """Convert a `sif2jax` problem."""
    args, bounds = source.args, source.bounds
    bounds = bounds and tuple(np.array(side, float) for side in bounds)

    def rows(index: int) -> Callable[[jax.Array], jax.Array]:
        return lambda x: jnp.asarray(ravel_pytree(source.constraint(x)[index])[0], x.dtype)

    x0, bounds = (
        np.array(source.y0, float),
        bounds if bounds and np.isfinite(bounds).any() else None,
    )
    problem = Constrained(
        source.name, lambda x: source.objective(x, args), rows(0), rows(1), x0, bounds
    )
    return problem.started_at(x0)
