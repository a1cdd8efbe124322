"""Truncated CG with a sparse factor as its preconditioner, which is kept while it serves."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import flat, vectors
from cgjax.core.branching import update_if
from cgjax.core.space import Space
from cgjax.core.vectors import Operator, Scalar, Vector
from cgjax.linalg.band import Band
from cgjax.linalg.sparse import SLACK, Region, Shifted, SparseMatrix, free_unknowns
from cgjax.trust_region.protocol import Solution
from cgjax.trust_region.steihaug import Steihaug

# An old factor serves if its step leaves at most this fraction of the model's gradient.
SERVES = 0.01
# A product costs far less than a factor, so CG reduces the residual by at least this factor.
LOOSEST_FORCING = 0.01
# The search for a shift starts from this fraction of the last one.
RELAXATION = 0.25


class Factorisation(NamedTuple):
    """What one solve leaves to the next.

    Attributes:
        shifted: The last factor.
        entries: The matrix that it was made from.
        are_current: Whether that is the matrix at the present iterate.
        enough: The shift at which any step would have fitted the radius of that factor.
    """

    shifted: Shifted
    entries: jax.Array
    are_current: Scalar
    enough: Scalar

    @classmethod
    def first(cls, space: Space, band: Band) -> "Factorisation":
        """Zeros, which serve no solve."""
        zero, is_free = space.scalar(0), jnp.zeros(len(band.positions), bool)
        return cls(
            shifted=Shifted(band.blank(space.dtype), shift=zero, is_free=is_free),
            entries=jnp.zeros(len(band.rows), space.dtype),
            are_current=jnp.bool(False),
            enough=zero,
        )

    def moved(self) -> "Factorisation":
        """The same at another iterate."""
        return self._replace(are_current=jnp.bool(False))


@dataclasses.dataclass(frozen=True)
class Factored:
    """The `Subproblem` that `plain` describes, with the factor of `matrix` at x to precondition."""

    plain: Steihaug
    matrix: SparseMatrix
    x: Vector

    def within(self, reach: Scalar) -> "Factored":
        """The same in a region whose radius is this fraction."""
        plain = dataclasses.replace(self.plain, radius=reach * self.plain.radius)
        return dataclasses.replace(self, plain=plain)

    def curvature(self, step: Vector) -> tuple[Scalar, int]:
        return self.plain.curvature(step)

    def solve(
        self, restrict: Operator, fixed: Vector | None, kept: Factorisation
    ) -> tuple[Solution, Factorisation]:
        plain, space = self.plain, self.plain.problem.space
        g = restrict(plain.g if fixed is None else vectors.add(plain.g, plain.multiply(fixed)))
        is_free, flat_g = free_unknowns(space, g, restrict), flat.flatten(space, g)
        region = Region(flat_g, self._scales(flat_g), plain.radius)

        def renewed(old: Factorisation) -> Factorisation:
            entries = update_if(
                ~old.are_current, lambda _: self.matrix.entries_at(self.x), old.entries
            )
            enough = region.sufficient_shift()
            guess = RELAXATION * old.shifted.shift * jnp.fmin(enough / old.enough, 1)
            shifted = self.matrix.shifted(space, entries, is_free, guess, region)
            return Factorisation(shifted, entries, jnp.bool(True), enough)

        serves = self._serves(kept.shifted, restrict, g, region)
        serves &= jnp.all(is_free == kept.shifted.is_free)
        kept = update_if(~serves & (space.max_norm(g) > 0), renewed, kept)
        solution, _ = dataclasses.replace(
            plain,
            precondition=self.matrix.inverse(space, kept.shifted),
            forcing=jnp.minimum(plain.forcing, LOOSEST_FORCING),
        ).solve(restrict, fixed, None)
        return solution._replace(products=solution.products + 1), kept

    def _serves(self, old: Shifted, restrict: Operator, g: Vector, region: Region) -> Scalar:
        """Whether the old factor gives a step within the region that is nearly Newton's."""
        space = self.plain.problem.space
        step = self.matrix.inverse(space, old)(g)
        left = flat.flatten(space, vectors.subtract(g, restrict(self.plain.multiply(step))))
        fits = flat.length(region.scales * flat.flatten(space, step)) <= SLACK * region.radius
        before, after = (flat.length(v / region.scales) for v in (region.g, left))
        return fits & (after <= SERVES * before)

    def _scales(self, like: jax.Array) -> jax.Array:
        """The scales of the region, as a flat array. Both parts of a complex unknown share one."""
        if self.plain.scales is None:
            return jnp.ones_like(like)
        return flat.flatten(
            self.plain.problem.space, flat.for_both_parts(self.plain.scales, self.x)
        )
