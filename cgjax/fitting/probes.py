"""Evaluations of the cost around a point, for what its Jacobian cannot show.

`walk` follows a line outwards in both directions. `sweep` scales unknowns up and down over many
decades. Both report any point that is clearly lower. All vectors here are flat and real.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import norm

from cgjax.core import flat, manual_axes
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.fitting.cost import cost_of
from cgjax.fitting.local import Local
from cgjax.linesearch.interpolation import least_noise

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


class Lowest(NamedTuple):
    """The lowest point so far that is clearly below the site, or else the site itself."""

    x: jax.Array
    value: Scalar


class Site(NamedTuple):
    """The point that is being examined. Its residuals are in a unit that makes them about 1.

    Attributes:
        local: Its Jacobian.
        sizes: |x|, with 1 for an unknown that is zero.
        far_sizes: The same, or the size of the start if that is greater.
        residual: Its weighted residuals.
        misfit: Their length.
        rounding: The length of the change in them that rounding x, or terms with x, would cause.
        value: Its cost.
        least_noise: The noise in the cost from its own rounding, or as the solve has seen it nearby.
    """

    local: Local
    x: jax.Array
    sizes: jax.Array
    far_sizes: jax.Array
    residual: jax.Array
    misfit: Scalar
    rounding: Scalar
    value: Scalar
    least_noise: Scalar

    @classmethod
    def of(cls, local: Local, measured_noise: Scalar) -> "Site":
        linear, problem = local.linear, local.linear.problem
        space, x = problem.space, flat.flatten(problem.space, linear.x)
        residual = flat.flatten(space, linear.weighted_residuals())
        value = space.scalar(cost_of(problem).of_residuals(linear.residuals))
        sizes = jnp.where(x == 0, 1, abs(x))
        return cls(
            local=local,
            x=x,
            sizes=sizes,
            far_sizes=jnp.maximum(sizes, abs(flat.flatten(space, problem.x0))),
            residual=residual,
            misfit=norm(residual),
            rounding=norm(space.eps * local.lengths * x),
            value=value,
            least_noise=jnp.maximum(least_noise(space.eps, value), measured_noise),
        )

    @property
    def problem(self) -> Problem:
        return self.local.linear.problem

    def noise(self, x: jax.Array | None = None) -> Scalar:
        """The error of the cost at the site, or of a comparison with that at x."""
        error = self.rounding
        if x is not None:
            error = jnp.maximum(error, norm(self.problem.space.eps * self.local.lengths * x))
        # The errors of single residuals have random signs, so their products with r partly cancel.
        typical = self.misfit / len(self.residual) ** 0.5
        return self.least_noise + error * (4 * typical + 2 * error)

    def lower(self, lowest: Lowest, x: jax.Array, value: Scalar) -> Lowest:
        """The lowest point, after x has been evaluated."""
        # Where the noise is as large as the cost, a far lower cost still shows a better point.
        is_clear = value < self.value - jnp.minimum(self.noise(x), 0.75 * self.value)
        return choose(is_clear & (value < lowest.value), Lowest(x, value), lowest)

    def inside(self, x: jax.Array) -> tuple[Vector, jax.Array]:
        """The nearest point within the bounds, as a vector and flat."""
        point = self.problem.inside(flat.unflatten(x, self.local.linear.x))
        return point, flat.flatten(self.problem.space, point)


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
    """How far a walk has come in one direction. `x`, `g` and `rise` are those of its last point."""

    alpha: Scalar
    x: jax.Array
    g: jax.Array
    rise: Scalar
    firm: Scalar
    lowest: Lowest
    calls: Scalar
    going: Scalar


def walk(site: Site, direction: jax.Array, is_null: Scalar, room: Scalar) -> Walk:
    """Step ever further along ±`direction`, with at most `room` calls, until the cost rises firmly.

    A straight line soon leaves a curved valley, and the cost then rises although the valley may
    lead on downhill. That rise is the square of the part of the change in r that J does not
    predict. A rise is *firm* if it is well beyond that, and if it has grown smoothly, as it does
    not at the far edge of a plateau. Along a direction that `is_null`, J is taken to predict nothing.
    """
    problem, space, local = site.problem, site.problem.space, site.local
    near_sizes = abs(site.x) + space.eps * site.far_sizes
    terms = site.rounding / space.eps + site.misfit
    by_terms = terms / norm(local.lengths * direction)
    shortest = jnp.fmin(space.eps * by_terms, space.eps**0.5 / abs(direction / near_sizes).max())
    longest = jnp.fmax(
        jnp.where(jnp.isfinite(by_terms), by_terms, 0), 1 / abs(direction / site.far_sizes).max()
    )
    # The whole direction is one of the steps, as it may be the minimiser of a good model.
    first_alpha = STRIDE ** jnp.floor(jnp.log(shortest) / math.log(STRIDE))

    def one_side(carry: tuple[Lowest, Scalar], sign: Scalar) -> tuple[tuple[Lowest, Scalar], _Side]:
        lowest, calls = carry
        limit = jnp.minimum(calls + MOST_STRIDES, room)

        def stride(side: _Side) -> _Side:
            point, x = site.inside(site.x + sign * side.alpha * direction)
            value, g, outputs = problem.objective.evaluate(point)
            value = space.scalar(value)
            change = local.linear.change_to(cost_of(problem).residuals_in(outputs))
            unpredicted = change - jnp.where(is_null, 0, local.multiply(x - site.x))
            rise = value - site.value
            is_smooth = (rise > STRIDE**0.5 * side.rise) & (rise < STRIDE**3 * side.rise)
            firm = (
                (rise > CLEAR_RISE * site.noise(x)) & (rise > jnp.sum(unpredicted**2)) & is_smooth
            )
            lowest = site.lower(side.lowest, x, value)
            is_past_lowest = (lowest.value < site.value) & (value > lowest.value)
            if __import__('os').environ.get('DBG')=='2': jax.debug.print('   {} rise {} unpred {} noise {}', sign*side.alpha, rise, jnp.sum(unpredicted**2), site.noise(x)) #DBG
            is_far = side.alpha > REACH * longest
            return _Side(
                alpha=STRIDE * side.alpha,
                x=x,
                g=flat.flatten(space, g),
                rise=rise,
                # A side that the bounds close off altogether needs no rise.
                firm=firm | (is_far & (x == site.x).all()),
                lowest=lowest,
                calls=side.calls + 1,
                going=jnp.isfinite(rise)
                & ~(firm | is_past_lowest | is_far)
                & (side.calls + 1 < limit),
            )

        first = _Side(
            alpha=first_alpha,
            x=site.x,
            g=jnp.zeros_like(site.x),
            rise=space.scalar(0),
            firm=jnp.bool(False),
            lowest=lowest,
            calls=calls,
            going=(calls < limit) & (lowest.value == site.value) & (first_alpha > 0),
        )
        first = manual_axes.vary(first, space.separate_axes)
        last = jax.lax.while_loop(lambda side: side.going, stride, first)
        return (last.lowest, last.calls), last

    first = manual_axes.vary((Lowest(site.x, site.value), jnp.int32(0)), space.separate_axes)
    (lowest, calls), sides = jax.lax.scan(one_side, first, space.scalar(np.array([1, -1])))
    turn = sides.g[0] - sides.g[1]
    # The row has more than the curvature found, as the line itself has nothing left to gain.
    row = STRIDE * turn / jnp.sqrt(flat.multiply(turn, sides.x[0] - sides.x[1]))
    return Walk(
        lowest=lowest,
        enclosed=sides.firm.all() & (lowest.value == site.value),
        meets_edge=jnp.isnan(sides.rise[0]) | jnp.isinf(sides.rise[0]),
        row=jnp.where(jnp.isfinite(row), row, 0),
        calls=calls,
    )


class Survey(NamedTuple):
    """What some probes have shown. `change` is the length of the greatest finite change in r."""

    lowest: Lowest
    change: Scalar
    calls: Scalar


def survey(site: Site, point: Callable[[Scalar], jax.Array], count: Scalar) -> Survey:
    """Evaluate the residuals at `point(0)`, `point(1)` and so on, `count` times."""
    cost, space = cost_of(site.problem), site.problem.space

    def probe(state: Survey) -> Survey:
        vector, x = site.inside(point(state.calls))
        residuals = cost.residuals(vector)
        change = norm(site.local.linear.change_to(residuals))
        return Survey(
            lowest=site.lower(state.lowest, x, space.scalar(cost.of_residuals(residuals))),
            change=jnp.maximum(state.change, jnp.where(jnp.isfinite(change), change, 0)),
            calls=state.calls + 1,
        )

    first = Survey(Lowest(site.x, site.value), space.scalar(0), jnp.int32(0))
    first = manual_axes.vary(first, space.separate_axes)
    return jax.lax.while_loop(lambda state: state.calls < count, probe, first)


def sweep_length(chosen: jax.Array) -> Scalar:
    """The number of points in a sweep of the chosen unknowns."""
    count = jnp.sum(chosen, dtype=jnp.int32)
    return 2 * len(EXPONENTS) * jnp.where(count > 1, 1 + jnp.minimum(count, GROUPS), count)


def swept(site: Site, chosen: jax.Array, number: Scalar) -> jax.Array:
    """The point of this number in a sweep."""
    space = site.problem.space
    exponents = space.scalar(np.outer(EXPONENTS, [-1, 1]).ravel())
    pattern, place = jax.lax.div(number, np.int32(len(exponents))), jax.lax.rem(number, np.int32(len(exponents)))
    group = jax.lax.rem(jnp.cumsum(chosen, dtype=jnp.int32) - 1, np.int32(GROUPS)) + 1
    largest = 0.9 * jnp.finfo(space.dtype).maxexp
    sizes = jnp.exp2(jnp.clip(jnp.log2(site.sizes) + exponents[place], -largest, largest))
    is_scaled = chosen & ((pattern == 0) | (group == pattern))
    return jnp.where(is_scaled, jnp.where(site.x < 0, -sizes, sizes), site.x)
