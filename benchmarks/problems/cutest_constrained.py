"""CUTEst's problems with general constraints, as `sif2jax` defines them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problems.cutest import family, moved_start

# In this transcription, these small problems are unbounded below.
UNBOUNDED = """
    BURKEHAN CHACONN1 CHACONN2 CSFI1 DEMYMALO ELATTAR GOFFIN HAIFAM HAIFAS HS108 MAKELA1 MAKELA2
    MAKELA3 MAKELA4 MINMAXBD POLAK1 POLAK2 POLAK3 POLAK4 POLAK5 POLAK6
"""
# These are written as Python loops, which unroll into 65,000 operations.
COSTLY = ("LUKVLE17", "LUKVLI17")
LARGEST_SMALL, LARGE_SIZES = 200, range(2000, 12_001)


class Constrained(NamedTuple):
    """Minimise `fun` with `equal` = 0 and `above` ≥ 0, within the bounds. Either may be empty."""

    name: str
    fun: Callable[[jax.Array], jax.Array]
    equal: Callable[[jax.Array], jax.Array]
    above: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None

    @property
    def row_counts(self) -> list[int]:
        """The numbers of equalities and of inequalities."""
        return [jax.eval_shape(c, self.x0).size for c in (self.equal, self.above)]

    @property
    def constraints(self) -> list[dict[str, Any]]:
        """The constraints in SciPy's form."""
        kinds = zip(("eq", "ineq"), (self.equal, self.above), self.row_counts, strict=True)
        return [{"type": kind, "fun": c} for kind, c, count in kinds if count]

    def started_at(self, x0: np.ndarray) -> "Constrained":
        """The same problem from x0, moved into the bounds."""
        return self._replace(x0=x0 if self.bounds is None else np.clip(x0, *self.bounds))

    def moved(self, size: float, seed: int) -> "Constrained":
        """The same problem from a `moved_start`."""
        return self.started_at(moved_start(self.x0, size, seed))


def small() -> list[Constrained]:
    """The 169 general problems of up to 200 unknowns and constraints, ordered by name."""
    sources = family("_constrained_minimisation").constrained_minimisation_problems
    wanted = (s for s in sources if s.num_variables() <= LARGEST_SMALL)
    problems = (as_constrained(s) for s in _by_name(wanted) if s.name not in UNBOUNDED.split())
    return [problem for problem in problems if sum(problem.row_counts) <= LARGEST_SMALL]


def large() -> list[Constrained]:
    """The general and the quadratic problems of 2,000 to 12,000 unknowns."""
    sources = (
        *family("_constrained_minimisation").constrained_minimisation_problems,
        *family("_quadratic_problems").constrained_quadratic_problems,
    )
    wanted = (s for s in _by_name(sources) if s.name not in COSTLY)
    return [as_constrained(s) for s in wanted if int(s.num_variables()) in LARGE_SIZES]


def _by_name(sources: Iterable[Any]) -> list[Any]:
    """The sources in the order of their names. Some are listed twice, and are kept once."""
    return [source for _, source in sorted({source.name: source for source in sources}.items())]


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
