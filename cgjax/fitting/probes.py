"""Evaluations of the cost around a point, for what its Jacobian cannot show.

`walk` follows a line outwards in both directions. `survey` visits given points, such as those of a
sweep, which scales unknowns up and down over many decades. Both report any point that is clearly
lower. All vectors here are flat and real.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import norm

from cgjax.core import flat, manual_axes
from cgjax.core.vectors import Scalar
from cgjax.fitting.cost import cost_of
from cgjax.fitting.local import DEPENDENT, DenseLocal
from cgjax.fitting.site import Lowest, Site

# Each step of a walk is this many times as long as the last.
STRIDE = 4.0
# A walk takes at most this many steps in each direction.
MOST_STRIDES = 64
# It ends once it has gone this many times the size of x.
REACH = 16.0
# The cost has clearly risen once it is higher by this many times its noise.
CLEAR_RISE = 16.0
# A sweep multiplies unknowns by 2 to each of these powers, and to their negatives.
EXPONENTS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64, 85, 120, 170, 250, 500, 1000, 2000)
# It scales all the chosen unknowns together, and then each of up to this many groups of them.
GROUPS = 4


class Walk(NamedTuple):
    """What the cost does along a line.

    Attributes:
        enclosed: Whether it rises firmly on both sides of the site.
        meets_edge: Whether it ceases to be finite on one side before it does so.
        row: If enclosed, a row for J that stands for the curvature that was found.
    """

    lowest: Lowest
    enclosed: Scalar
    meets_edge: Scalar
    row: jax.Array
    calls: Scalar


class _Side(NamedTuple):
    """How far a walk has come in one direction. `g` and `rise` are those of its last point."""

    alpha: Scalar
    g: jax.Array
    rise: Scalar
    firm: Scalar
    lowest: Lowest
    calls: Scalar
    going: Scalar


def walk(site: Site, direction: jax.Array, is_null: Scalar, room: Scalar) -> Walk:
    """Step ever further along ±`direction`, with at most `room` calls, until the cost rises firmly.

    A straight line soon leaves a curved valley, and the cost then rises although the valley may
    lead on downhill. That rise is half the square of the change in r that J does not predict. A
    rise is *firm* if it is well beyond that, and if it has grown smoothly, as it does not at the
    far edge of a plateau. Along a direction that `is_null`, J is taken to predict nothing.
    """
    problem, local = site.problem, site.local
    space, cost = problem.space, cost_of(problem)
    near_sizes = abs(site.x) + space.eps * site.far_sizes
    terms = site.rounding / space.eps + site.misfit
    by_terms = terms / norm(local.lengths * direction)
    shortest = jnp.fmin(space.eps * by_terms, space.eps**0.5 / abs(direction / near_sizes).max())
    longest = jnp.fmax(
        jnp.where(jnp.isfinite(by_terms), by_terms, 0), 1 / abs(direction / site.far_sizes).max()
    )
    # The whole direction is one of the steps, as it may be the minimiser of a good model.
    first_alpha = STRIDE ** jnp.floor(jnp.log(shortest) / math.log(STRIDE))

    def stride(sign: Scalar, limit: Scalar, side: _Side) -> _Side:
        point, x = site.inside(site.x + sign * side.alpha * direction)
        value, g, outputs = problem.objective.evaluate(point)
        value, change = space.scalar(value), local.linear.change_to(cost.residuals_in(outputs))
        unpredicted = change - jnp.where(is_null, 0, local.multiply(x - site.x))
        rise, lowest = value - site.value, site.lower(side.lowest, x, value)
        is_clear = rise > jnp.maximum(CLEAR_RISE * site.noise(x), jnp.sum(unpredicted**2))
        is_firm = is_clear & (rise > STRIDE**0.5 * side.rise) & (rise < STRIDE**3 * side.rise)
        is_past_lowest = (lowest.value < site.value) & (value > lowest.value)
        is_far = side.alpha > REACH * longest
        ends = is_firm | is_past_lowest | is_far | ~jnp.isfinite(rise)
        return _Side(
            alpha=STRIDE * side.alpha,
            g=flat.flatten(space, g),
            rise=rise,
            # A side that the bounds close off altogether needs no rise.
            firm=is_firm | (is_far & (x == site.x).all()),
            lowest=lowest,
            calls=side.calls + 1,
            going=~ends & (side.calls + 1 < limit),
        )

    def one_side(walked: Walk, sign: Scalar) -> tuple[Walk, Scalar]:
        """The walk after one more side, with the change in g across it as its `row`."""
        limit = jnp.minimum(walked.calls + MOST_STRIDES, room)
        first = _Side(
            alpha=first_alpha,
            g=jnp.zeros_like(site.x),
            rise=space.scalar(0),
            firm=jnp.bool(False),
            lowest=walked.lowest,
            calls=walked.calls,
            going=(walked.calls < limit) & (walked.lowest.value == site.value) & (first_alpha > 0),
        )
        first = manual_axes.vary(first, space.separate_axes)
        last = jax.lax.while_loop(
            lambda side: side.going, functools.partial(stride, sign, limit), first
        )
        return Walk(
            lowest=last.lowest,
            enclosed=walked.enclosed & last.firm & (last.lowest.value == site.value),
            meets_edge=walked.meets_edge | ((sign > 0) & ~jnp.isfinite(last.rise)),
            row=walked.row + sign * last.g,
            calls=last.calls,
        ), last.alpha / STRIDE

    first = Walk(
        lowest=Lowest(site.x, site.value),
        enclosed=jnp.bool(True),
        meets_edge=jnp.bool(False),
        row=jnp.zeros_like(site.x),
        calls=jnp.int32(0),
    )
    first, signs = manual_axes.vary(first, space.separate_axes), space.scalar(np.array([1, -1]))
    walked, alphas = jax.lax.scan(one_side, first, signs)
    # The row has more than the curvature found, as the line itself has nothing left to gain.
    row = STRIDE * walked.row / jnp.sqrt(flat.multiply(walked.row, alphas.sum() * direction))
    return walked._replace(row=jnp.where(jnp.isfinite(row), row, 0))


class Survey(NamedTuple):
    """What some probes have shown.

    Attributes:
        first_changes: The lengths of the changes in r at the first two of them, or else inf.
        any_change: Whether r was different at any of them.
        is_predicted: Whether J predicted the change at one of the further probes.
    """

    lowest: Lowest
    first_changes: jax.Array
    any_change: Scalar
    is_predicted: Scalar
    calls: Scalar


def survey(site: Site, point: Callable[[Scalar], jax.Array], count: Scalar, most: Scalar) -> Survey:
    """Evaluate the residuals at `point(0)`, `point(1)` and so on, at most `most` times.

    After the first `count`, it goes on only until J, if it is a matrix, predicts the change in r.
    """
    local, cost, space = site.local, cost_of(site.problem), site.problem.space
    has_matrix = isinstance(local, DenseLocal)

    def probe(state: Survey) -> Survey:
        vector, x = site.inside(point(state.calls))
        residuals = cost.residuals(vector)
        change = local.linear.change_to(residuals)
        allowed = norm(local.lengths * (x - site.x)) / 4 + DEPENDENT * space.eps * site.misfit
        is_predicted = has_matrix and norm(change - local.multiply(x - site.x)) <= allowed
        is_now = (state.calls == jnp.arange(2, dtype=jnp.int32)) & (state.calls < count)
        return Survey(
            lowest=site.lower(state.lowest, x, space.scalar(cost.of_residuals(residuals))),
            first_changes=jnp.where(is_now, norm(change), state.first_changes),
            any_change=state.any_change | (norm(change) != 0),
            is_predicted=is_predicted & (state.calls >= count),
            calls=state.calls + 1,
        )

    first = Survey(
        lowest=Lowest(site.x, site.value),
        first_changes=space.scalar(np.full(2, np.inf)),
        any_change=jnp.bool(False),
        is_predicted=jnp.bool(False),
        calls=jnp.int32(0),
    )
    return jax.lax.while_loop(
        lambda state: (state.calls < most) & ~state.is_predicted,
        probe,
        manual_axes.vary(first, space.separate_axes),
    )


def sweep_length(chosen: jax.Array) -> Scalar:
    """The number of points in a sweep of the chosen unknowns."""
    count = jnp.sum(chosen, dtype=jnp.int32)
    return 2 * len(EXPONENTS) * jnp.where(count > 1, 1 + jnp.minimum(count, GROUPS), count)


def swept(site: Site, chosen: jax.Array, number: Scalar) -> jax.Array:
    """The point of this number in a sweep."""
    space = site.problem.space
    exponents = space.scalar(np.log(2) * np.outer(EXPONENTS, [-1, 1]).ravel())
    length = np.int32(len(exponents))
    pattern, place = jax.lax.div(number, length), jax.lax.rem(number, length)
    group = jax.lax.rem(jnp.cumsum(chosen, dtype=jnp.int32) - 1, np.int32(GROUPS)) + 1
    largest = 0.9 * math.log(jnp.finfo(space.dtype).max)
    sizes = jnp.exp(jnp.clip(jnp.log(site.sizes) + exponents[place], -largest, largest))
    is_scaled = chosen & ((pattern == 0) | (group == pattern))
    return jnp.where(is_scaled, jnp.where(site.x < 0, -sizes, sizes), site.x)
