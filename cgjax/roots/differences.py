"""A dense Jacobian, one column a call.

The spacing of a difference is √eps·|xⱼ|, which suits unknowns of any size. But a tiny xⱼ may only
be near zero, so where F hides the change, the entries in doubt are measured again further out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import flat
from cgjax.core.vectors import Scalar, choose

MAX_RETRIES = 4  # for a column


class Differences(NamedTuple):
    """The columns before `column` are done."""

    matrix: jax.Array
    terms: jax.Array  # the size of what each equation sums, and so of its rounding
    column: Scalar
    spacing: Scalar
    retries: Scalar
    resolved: jax.Array  # marks the entries of this column that rounding has not hidden

    @property
    def complete(self) -> Scalar:
        """Whether every column is done."""
        return self.column >= len(self.terms)

    @property
    def axis(self) -> jax.Array:
        """Marks the unknown that is being varied."""
        return jnp.arange(len(self.terms), dtype=jnp.int32) == self.column


def begin(eps: float, x: jax.Array, f: jax.Array, estimate: jax.Array) -> Differences:
    """Start on the Jacobian at x, of which `estimate` is what is known so far."""
    terms = jnp.abs(f) + flat.multiply(jnp.abs(estimate), jnp.abs(x))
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
    """Take in the changes s of x and y of F. To `explore` is to look far for any slope at all."""
    quotient, spacing = y / jnp.sum(s), jnp.abs(state.spacing)
    finite = jnp.isfinite(quotient)
    matrix = _write(state, quotient, finite)
    y, least = jnp.where(finite, jnp.abs(y), 0), eps**0.75
    resolved = state.resolved | (y > least * state.terms)
    response = jnp.max(y / jnp.where(y > 0, state.terms, 1))

    near_zero = (spacing < eps**0.5 / 10) & (flat.length(y) < least * flat.length(state.terms))
    faint = ~resolved.any() & (explore | (response > 0))
    outside = (~finite & ~resolved).any() & (jnp.sum(s) != 0)
    wider = spacing * eps**0.5 / jnp.maximum(response, eps)
    # With no response to scale by, the least that is worth trying is the spacing for an xⱼ of 1.
    blind = jnp.maximum(jnp.where(faint, wider, 0), eps**0.5)
    wider = jnp.where(faint & (response > 0), wider, blind)
    again = state._replace(
        matrix=matrix,
        spacing=jnp.where(outside, -state.spacing / 4, jnp.copysign(wider, -state.spacing)),
        retries=state.retries + 1,
        resolved=resolved,
    )
    onward = _at_column(eps, x, matrix, state.terms, state.column + 1)
    retry = (outside | near_zero | faint) & (state.retries < MAX_RETRIES)
    return choose(retry, again, onward)


def _at_column(
    eps: float, x: jax.Array, matrix: jax.Array, terms: jax.Array, column: Scalar
) -> Differences:
    entry = jax.lax.dynamic_index_in_dim(x, column, keepdims=False)
    spacing = eps**0.5 * jnp.where(entry == 0, 1, entry)  # away from zero, often a domain's edge
    return Differences(matrix, terms, column, spacing, jnp.int32(0), jnp.zeros(len(x), bool))


def _write(state: Differences, column: jax.Array, finite: jax.Array) -> jax.Array:
    """An entry is kept if it is resolved, or if a retry has nothing to put in its place."""
    wanted = ~state.resolved & (finite | (state.retries == 0))
    entries = jnp.where(finite, column, 0)[:, None]
    return jnp.where(wanted[:, None] & state.axis[None], entries, state.matrix)
