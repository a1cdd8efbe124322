"""The augmented Lagrangian, as an objective for the ordinary loop.

An active row, whose gap to its limit is r, adds ρr²/2 − λr to f. Any other adds the constant
−λ²/2ρ, which joins the two pieces smoothly, so inequalities need no slack unknowns (Rockafellar,
1973). The gradient is that of the plain Lagrangian with the updated multipliers λ − ρr.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from cgjax.core import vectors
from cgjax.core.constraints import Constraints, Dual
from cgjax.core.objective import Evaluation, Objective, conjugate
from cgjax.core.requests import request
from cgjax.core.vectors import PyTree, Scalar, Vector
from cgjax.implicit.jacobian import Jacobian
from cgjax.linalg.sparse import SparseMatrix

# The best share of a step is found to within this factor.
CLOSE = 1.0001


class Terms(NamedTuple):
    """What the user's functions gave at a point. It is the `aux` of the augmented Lagrangian.

    Attributes:
        value: f.
        g: The gradient of f.
        c: The rows of the constraints.
        aux: The auxiliary output of f.
    """

    value: Scalar
    g: Vector
    c: jax.Array
    aux: PyTree

    def evaluation(self) -> Evaluation:
        """The evaluation of f alone."""
        return Evaluation(self.value, self.g, self.aux)


class Point(NamedTuple):
    """An evaluated point that a solve could return.

    Attributes:
        terms: What the user's functions gave there.
        multipliers: The updated multipliers there.
        norm: The norm of the gradient of the Lagrangian, with those multipliers.
    """

    x: Vector
    terms: Terms
    multipliers: jax.Array
    norm: Scalar


class Lagrangian(NamedTuple):
    """f with the term of the constraints, for fixed multipliers and penalties."""

    f: Objective
    constraints: Constraints
    dual: Dual

    def updated_multipliers(self, c: jax.Array) -> jax.Array:
        """λ − ρr for the active rows, and exactly zero for the others."""
        active, gaps = self.constraints.gaps(c, self.dual)
        return jnp.where(active, self.dual.multipliers - self.dual.penalties * gaps, 0)

    def as_objective(self) -> Objective:
        """The objective, which offers Hessian products if f does."""
        evaluate = Partial(Lagrangian._evaluate, self._replace(f=self.f.without_operators()))
        hessp = self.f.hessp and Partial(Lagrangian._hessp, self)
        if not isinstance(matrix := self.f.precondition, SparseMatrix):
            return Objective(None, evaluate, self.f.precondition, hessp=hessp)
        matrix = matrix.given(self.dual, self.constraints.lower, self.constraints.upper)
        corrections = Partial(functools.partial(request, Lagrangian.corrections), self._of_rows)
        return Objective(None, evaluate, matrix, hessp=hessp, corrections=corrections)

    def corrections(
        self, x: Vector, end: Vector, slope: Scalar, curvature: Scalar
    ) -> tuple[Scalar, Vector]:
        """What a quadratic model misses on the way from x to `end`, with that slope and curvature.

        The first result is the share of the way that is best once the rows that become active are
        counted too. The second is the gradient that the curvature of the active rows adds there.
        """
        step, (c, pullback) = vectors.subtract(end, x), self.constraints.linearised(x)
        # Transposing the pullback gives a product with J, also where c allows only reverse mode.
        (change,) = jax.linear_transpose(pullback, c)(conjugate(step))
        share = self._best_share(c, change, slope, curvature)
        # The rounding of a shortened step could leave the bounds.
        nearer = vectors.blockwise(_between, x, end, vectors.add_scaled(x, share, step))
        excess = self.constraints(nearer) - c - share * change
        active, _ = self.constraints.gaps(c, self.dual)
        return share, pullback(jnp.where(active, self.dual.penalties * excess, 0))

    def _best_share(
        self, c: jax.Array, change: jax.Array, slope: Scalar, curvature: Scalar
    ) -> Scalar:
        """The α ≤ 1 that minimises the model with the rows c + α·`change`, by bisection."""
        active, before = self.constraints.gaps(c, self.dual)[0], self.updated_multipliers(c)

        def rises_at(alpha: Scalar) -> Scalar:
            switched = self.constraints.gaps(c + alpha * change, self.dual)[0] != active
            assumed = before - jnp.where(active, alpha * self.dual.penalties * change, 0)
            missed = assumed - self.updated_multipliers(c + alpha * change)
            further = jnp.sum(jnp.where(switched, change * missed, 0))
            return (further > 0) & (slope + alpha * curvature + further > 0)

        def bisect(ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = jnp.sqrt(ends[0] * ends[1])
            return vectors.choose(rises_at(middle), (ends[0], middle), (middle, ends[1]))

        one = jnp.ones_like(slope)
        ends = jnp.where(rises_at(one), jnp.finfo(one.dtype).eps, one), one
        return jax.lax.while_loop(lambda ends: ends[1] > CLOSE * ends[0], bisect, ends)[1]

    @property
    def _of_rows(self) -> "Lagrangian":
        """The same without f, which may be plain Python where the constraints are compiled."""
        return self._replace(f=Objective(None))

    def _total(self, value: Scalar, c: jax.Array) -> Scalar:
        (active, gaps), (multipliers, penalties) = self.constraints.gaps(c, self.dual), self.dual
        # The square of a multiplier could overflow or underflow where this product does not.
        constant = -multipliers * (multipliers / penalties) / 2
        terms = jnp.where(active, gaps * (penalties * gaps / 2 - multipliers), constant)
        return value + jnp.sum(terms)

    def _evaluate(self, x: Vector) -> Evaluation:
        (value, g, aux), (c, pull) = self.f.evaluate(x), request(_pull, self._of_rows, x)
        assert value is not None
        value = value.astype(c.dtype)
        return Evaluation(self._total(value, c), vectors.subtract(g, pull), Terms(value, g, c, aux))

    def _hessp(self, x: Vector, v: Vector) -> Vector:
        assert self.f.hessp is not None
        of_rows = request(_change_of_pull, self._of_rows, x, v)
        return vectors.subtract(self.f.hessp(x, v), of_rows)


def _between(start: jax.Array, end: jax.Array, block: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(block):
        return block
    return jnp.clip(block, jnp.minimum(start, end), jnp.maximum(start, end))


def _pull(lagrangian: Lagrangian, x: Vector) -> tuple[jax.Array, Vector]:
    """c, and Jᵀλ for the updated multipliers."""
    c, pullback = lagrangian.constraints.linearised(x)
    return c, pullback(lagrangian.updated_multipliers(c))


def _change_of_pull(lagrangian: Lagrangian, x: Vector, v: Vector) -> Vector:
    pull = Objective(None, lambda x: Evaluation(None, _pull(lagrangian, x)[1], []))
    return Jacobian.at(pull, x, True).multiply(v)
