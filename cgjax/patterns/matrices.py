"""The matrix H + JᵀWJ of a problem, as a function that the solve can call.

| Problem | H | J | W |
|---|---|---|---|
| A minimum | The Hessian of f | | |
| With constraints | That of the Lagrangian | Of the rows | The penalties of the active rows |
| A fit | | Of the residuals | The weights of a robust loss |
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from cgjax.core import flat, vectors
from cgjax.core.constraints import Constraints, Dual
from cgjax.core.problem import Problem
from cgjax.core.vectors import Vector
from cgjax.fitting.cost import cost_of
from cgjax.fitting.models import LEAST_CURVATURE
from cgjax.implicit import modes
from cgjax.linalg.band import Band, take
from cgjax.linalg.sparse import SparseMatrix
from cgjax.patterns import colouring, ordering
from cgjax.patterns.colouring import Colouring
from cgjax.patterns.outline import WIDE, Freeze, Outline, frozen_twice
from cgjax.staging.traced import Traced

# The longest rows of J are left out until JᵀWJ has at most this many terms, or 64 for each row.
MOST_TERMS, TERMS_PER_ROW = 2**24, 64
# The analyses of this many recent problems are kept.
REMEMBERED = 8

Function = Callable[[jax.Array], jax.Array]


class Assembly(NamedTuple):
    """How the entries of a band are summed from those of H and J.

    Attributes:
        first: For each term of JᵀWJ, the entry of J on its left.
        second: The entry on its right.
        kept: The entries of H that the band holds.
        targets: The band's entry for each of those, and then for each term.
    """

    band: Band
    hessian: Colouring
    jacobian: Colouring
    first: np.ndarray
    second: np.ndarray
    kept: np.ndarray
    targets: np.ndarray

    @classmethod
    def of(cls, size: int, hessian: Any, jacobian: Any) -> "Assembly":
        """The assembly for these patterns, either of which may be None."""
        none = Colouring(*[np.zeros(0, np.uint32)] * 4)
        of_h = none if hessian is None else colouring.of_symmetric(hessian)
        of_j = none if jacobian is None else colouring.of_columns(_short_rows(jacobian))
        first, second = _pairs_in_rows(of_j.rows)
        rows = np.concatenate([of_h.rows, of_j.columns[first]]).astype(np.int64)
        columns = np.concatenate([of_h.columns, of_j.columns[second]]).astype(np.int64)
        band, targets = ordering.band_of(size, rows, columns)
        in_h, in_j = np.split(targets >= 0, [len(of_h.rows)])
        indices = first[in_j], second[in_j], np.flatnonzero(in_h), targets[targets >= 0]
        return cls(band, of_h, of_j, *(v.astype(np.uint32) for v in indices))

    def entries(
        self, x: jax.Array, gradient: Function | None, rows: Function | None, weights: Any
    ) -> jax.Array:
        """The entries at x, where H is the Jacobian of `gradient`, and J that of `rows`.

        `weights` holds the square roots of the diagonal of W.
        """
        terms = []
        if gradient is not None:
            terms += [take(self.hessian.entries(_product(gradient, x), x), self.kept)]
        if rows is not None:
            of_j = self.jacobian.entries(_product(rows, x), x) * take(weights, self.jacobian.rows)
            terms += [take(of_j, self.first) * take(of_j, self.second)]
        total = jnp.zeros_like(x, shape=len(self.band.rows))
        return total.at[self.targets].add(jnp.concatenate(terms), mode="promise_in_bounds")


def of_minimum(problem: Problem, has_own_gradient: bool) -> SparseMatrix:
    """The matrix of a minimisation. It differentiates the user's gradient if there is one."""
    space, objective, constraints = problem.space, problem.objective, problem.constraints
    like, x = problem.x0, _flat_like(problem)

    def of_f(x: jax.Array) -> jax.Array:
        point = flat.unflatten(x, like)
        if has_own_gradient:
            return flat.flatten(space, objective.evaluate(point).g)
        return objective.value_at(point)

    f = Outline(of_f, x)
    c = None if constraints is None else Outline(lambda x: constraints(flat.unflatten(x, like)), x)

    def gradient(of_f: Any, of_c: Any, freeze: Freeze, multipliers: Any, x: jax.Array) -> jax.Array:
        """The gradient of the Lagrangian, from two functions of x and of a way to freeze."""
        twice = functools.partial(frozen_twice, freeze)
        g = of_f(x, freeze=freeze) if has_own_gradient else jax.grad(of_f)(x, freeze=twice)
        if of_c is None:
            return g
        return g - jax.grad(lambda x: jnp.sum(multipliers * of_c(x, freeze=twice)))(x)

    def skeleton(x: jax.Array, unknown: jax.Array) -> jax.Array:
        of_f, of_c = (v and functools.partial(v.skeleton, unknown=unknown) for v in (f, c))
        return gradient(of_f, of_c, functools.partial(_unrelated, unknown), unknown, x)

    def analyse() -> Assembly:
        return Assembly.of(x.size, colouring.pattern_of(skeleton, x), c and _pattern(c, x))

    assembly = _remembered((f.key, c and c.key), analyse)

    def entries(point: Vector, *given: Any) -> jax.Array:
        x, rows, multipliers, weights = flat.flatten(space, point), None, None, None
        if c is not None:
            dual, lower, upper = given
            rows = functools.partial(c, freeze=jax.lax.stop_gradient)
            active, gaps = Constraints((), lower, upper).gaps(rows(x), dual)
            multipliers = jnp.where(active, dual.multipliers - dual.penalties * gaps, 0)
            weights = jnp.where(active, jnp.sqrt(dual.penalties), 0)
        of_x = functools.partial(gradient, f, c, jax.lax.stop_gradient, multipliers)
        return assembly.entries(x, of_x, rows, weights)

    given: tuple[Any, ...] = ()
    if constraints is not None:
        given = Dual(constraints.lower, constraints.lower), constraints.lower, constraints.upper
    return SparseMatrix(Traced.of(entries, like, *given), assembly.band)


def of_fit(problem: Problem) -> SparseMatrix:
    """The matrix of a fit. Its argument is the unit of the residuals."""
    space, cost, like, x = problem.space, cost_of(problem), problem.x0, _flat_like(problem)
    r = Outline(lambda x: flat.flatten(space, cost.residuals(flat.unflatten(x, like))), x)
    assembly = _remembered((r.key,), lambda: Assembly.of(x.size, None, _pattern(r, x)))

    def entries(point: Vector, unit: jax.Array) -> jax.Array:
        weights = jnp.full(r.output.shape, 1 / unit)
        if cost.scale is not None:
            in_unit = dataclasses.replace(cost, unit=unit)
            residuals = in_unit.residuals(point)
            factors, _ = in_unit.weights(residuals, LEAST_CURVATURE)  # type: ignore[misc]
            weights *= flat.flatten(space, flat.for_both_parts(factors, residuals))
        rows = functools.partial(r, freeze=jax.lax.stop_gradient)
        return assembly.entries(flat.flatten(space, point), None, rows, weights)

    one = np.ones((), space.dtype)
    return SparseMatrix(Traced.of(entries, like, one), assembly.band, (one,))


def _flat_like(problem: Problem) -> jax.Array:
    return vectors.zeros_like((flat.flatten(problem.space, problem.x0),))[0]


def _pattern(outline: Outline, x: jax.Array) -> Any:
    def skeleton(x: jax.Array, unknown: jax.Array) -> jax.Array:
        return outline.skeleton(x, unknown, functools.partial(_unrelated, unknown))

    return colouring.pattern_of(skeleton, x)


def _unrelated(unknown: jax.Array, total: jax.Array) -> jax.Array:
    """Freezes a sum for `asdex`, which would look through `stop_gradient`."""
    return jnp.broadcast_to(unknown.astype(total.dtype), total.shape)


def _remembered(key: Hashable, analyse: Callable[[], Assembly]) -> Assembly:
    if not (known := _memory(key)):
        known.append(analyse())
    return known[0]


@functools.lru_cache(REMEMBERED)
def _memory(key: Hashable) -> list[Assembly]:
    """A place for the assembly of this key, so that the cache holds none of the user's data."""
    return []


def _product(function: Function, x: jax.Array) -> Function:
    """The product with the function's Jacobian at x, even if it allows only reverse mode."""
    image, product = jax.linearize(function, x)
    if not modes.is_reverse_only(product, x):
        return product
    return modes.transpose(modes.transpose(product, x), image)


def _short_rows(pattern: Any) -> Any:
    """The pattern without the rows that are too long for the band, or that make too many terms."""
    lengths = np.diff(pattern.indptr).astype(np.int64)
    ascending = np.sort(lengths)
    budget = max(MOST_TERMS, TERMS_PER_ROW * len(lengths))
    too_many = ascending[np.cumsum(ascending * (ascending + 1) // 2) > budget]
    is_short = lengths < too_many.min(initial=WIDE + 1)
    kept = scipy.sparse.diags_array(is_short, dtype=bool) @ pattern
    kept.eliminate_zeros()
    return kept


def _pairs_in_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of entries that share a row, each once. `rows` holds the row of each entry."""
    numbers = np.arange(len(rows))
    partners = numbers - np.searchsorted(rows, rows) + 1
    first = np.repeat(numbers, partners)
    return first, first - (
        np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
    )
