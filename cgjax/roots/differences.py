"""A dense Jacobian, one column a call.

The spacing of a difference is √eps·|xⱼ|, which suits unknowns of any size. But a tiny xⱼ may only
be near zero, so where F hides the change, the entries in doubt are measured again further out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.vectors import Scalar, choose

# A column is measured again at most this many times.
MAX_RETRIES = 4


class Differences(NamedTuple):
    """A Jacobian that is being measured.

    Attributes:
        matrix: The new columns before `column`, and the earlier estimate of those after it.
        terms: |F| + |J|·|x|, the size of the terms that each equation sums. The rounding of the
            equation is proportional to it.
        column: The index of the column being measured.
        spacing: The signed change of that unknown in the next difference.
        retries: How often this column has been measured again.
        resolved: Marks the entries of this column whose change has shown above rounding.
    """

    matrix: jax.Array
    terms: jax.Array
    column: Scalar
    spacing: Scalar
    retries: Scalar
    resolved: jax.Array

    @property
    def complete(self) -> Scalar:
        """Whether every column is done."""
        return self.column >= len(self.terms)

    @property
    def axis(self) -> jax.Array:
        """Marks the unknown that is being varied."""
        return jnp.arange(len(self.terms), dtype=jnp.int32) == self.column


def begin(eps: float, x: jax.Array, residual: jax.Array, estimate: jax.Array) -> Differences:
    """Start on the Jacobian at x, of which `estimate` is what is known so far."""
    terms = jnp.abs(residual) + flat.multiply(jnp.abs(estimate), jnp.abs(x))
    return _at_column(eps, x, estimate, terms, jnp.int32(0))


def propose(state: Differences, x: jax.Array, box: tuple[jax.Array, ...] | None) -> jax.Array:
    """x with one entry moved, away from a bound that leaves too little room."""
    step = state.spacing
    if box is not None:
        below, above = x - box[0], box[1] - x
        cramped = jnp.where(step > 0, above, below) < jnp.abs(step)
        step = jnp.where(cramped, jnp.copysign(step, above - below), step)
    return jnp.where(state.axis, x + step, x)


def take_exact(eps: float, state: Differences, x: jax.Array, column: jax.Array) -> Differences:
    """Take in a column that forward mode gave."""
    matrix = _write(state, column, jnp.isfinite(column))
    return _at_column(eps, x, matrix, state.terms, state.column + 1)


def take_difference(
    eps: float, state: Differences, x: jax.Array, s: jax.Array, y: jax.Array, explore: Scalar
) -> Differences:
    """Take in the changes s of x and y of F, and either retry the column or go on to the next.

    With `explore`, a column in which F did not change at all is retried at ever wider spacings.
    """
    quotient, spacing = y / jnp.sum(s), jnp.abs(state.spacing)
    finite = jnp.isfinite(quotient)
    matrix = _write(state, quotient, finite)
    y, least = jnp.where(finite, jnp.abs(y), 0), eps**0.75
    resolved = state.resolved | (y > least * state.terms)
    response = jnp.max(y / jnp.where(y > 0, state.terms, 1))

    # There are three reasons to retry: xⱼ is so near zero that F as a whole hardly changed, no
    # entry has shown above rounding, or the call left the domain of F.
    near_zero = (spacing < eps**0.5 / 10) & (flat.length(y) < least * flat.length(state.terms))
    faint = ~resolved.any() & (explore | (response > 0))
    outside = (~finite & ~resolved).any() & (jnp.sum(s) != 0)
    # This spacing would change the most responsive equation by √eps of its terms.
    wider = spacing * eps**0.5 / jnp.maximum(response, eps)
    # With no response to scale by, the least that is worth trying is the spacing for an xⱼ of 1.
    fallback = jnp.maximum(jnp.where(faint, wider, 0), eps**0.5)
    wider = jnp.where(faint & (response > 0), wider, fallback)
    again = state._replace(
        matrix=matrix,
        spacing=jnp.where(outside, -state.spacing / 4, jnp.copysign(wider, -state.spacing)),
        retries=state.retries + 1,
        resolved=resolved,
    )
    next_column = _at_column(eps, x, matrix, state.terms, state.column + 1)
    retry = (outside | near_zero | faint) & (state.retries < MAX_RETRIES)
    return choose(retry, again, next_column)


def _at_column(
    eps: float, x: jax.Array, matrix: jax.Array, terms: jax.Array, column: Scalar
) -> Differences:
    entry = jax.lax.dynamic_index_in_dim(x, column, keepdims=False)
    # The difference leads away from zero, which is often the edge of the domain.
    spacing = eps**0.5 * jnp.where(entry == 0, 1, entry)
    return Differences(matrix, terms, column, spacing, jnp.int32(0), jnp.zeros(len(x), bool))


def _write(state: Differences, column: jax.Array, finite: jax.Array) -> jax.Array:
    """The matrix with this column. A retry changes only unresolved entries, to finite values."""
    wanted = ~state.resolved & (finite | (state.retries == 0))
    entries = jnp.where(finite, column, 0)[:, None]
    return jnp.where(wanted[:, None] & state.axis[None], entries, state.matrix)
