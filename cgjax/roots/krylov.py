"""Newton's method without a matrix: truncated GCR for each step, and a backtracking search.

While F changes as the linear model says, the Krylov space is kept for the next step, as in nlTGCR
(He, Tang, Zhao, Saad and Xi, 2024). A new space starts from the last step. Residuals are weighted
by `balance`, whose samples may interrupt the method at any call.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.branching import update_if
from cgjax.core.problem import RootProblem
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.linalg import gcr
from cgjax.linalg.equilibration import reciprocal, weigh
from cgjax.roots import balance
from cgjax.roots.balance import Balance
from cgjax.roots.protocol import NEARLY_NEWTON, Call, Point, Progress, Report, Trial

FORCING = 0.1  # the relative residual of a linear solve
RECYCLE_WITHIN = 0.3  # the error of the linear model, as a fraction of the change it predicts
PATIENCE, GAIN = 10, 0.99  # it stalls after so many steps without such a fall
MAX_CUTS = 20  # of a step; also the most changes of a difference's spacing
# A Newton step of this share of a spacing that gains nothing has met the rounding of F.
SHORT = 0.1


class Settings(NamedTuple):
    """What differs between the stages that use this method."""

    reach: float = 2.0  # the longest step, as a multiple of ‖x‖
    crawl: int = 3  # after so many steps that gain under 10%, one is taken whatever it leads to
    max_products: int = 2**30  # for one step
    max_calls: int = 2**30
    relative: bool = False  # each unknown is measured in units of its own size
    balanced: bool = True  # the equations may be weighted


class State(NamedTuple):
    """While `searching`, trials are x + fraction·d. Otherwise they are products for the solve."""

    linear: gcr.Solve
    recycled: Scalar  # the solve began with the last one's space
    seeded: Scalar  # its next vector is the last step, and needs no preconditioner
    spacing: Scalar  # of a difference quotient, with its sign
    searching: Scalar
    fraction: Scalar
    cuts: Scalar
    radius: Scalar  # a length within which the linear model is trusted, whatever ‖x‖ is
    crawl: Scalar
    progress: Progress
    balance: Balance
    calls: Scalar


def init(problem: RootProblem) -> State:
    """A state with the right shapes."""
    one, count, no = problem.space.scalar(1), jnp.int32(0), jnp.asarray(False)
    linear = gcr.empty(problem.space, problem.x0)
    progress, equal = Progress.at(one), balance.init(problem)
    return State(linear, no, no, one, no, one, count, one, count, progress, equal, count)


def begin(problem: RootProblem, state: State, iterate: Point, settings: Settings) -> State:
    """The state for a start at `iterate`."""
    spacing, radius = _spacing(problem, iterate, settings), problem.space.scalar(0)
    state = init(problem)._replace(linear=state.linear, spacing=spacing, radius=radius)
    return _start_over(state, iterate)


def propose(problem: RootProblem, state: State, iterate: Point, settings: Settings) -> Trial:
    """A point along the Newton step, or one for the next product."""
    space, x = problem.space, iterate.x
    units = _units(problem, iterate, settings)
    measuring = state.balance.measuring
    v, wanted = state.linear.v, ~state.searching & ~state.seeded & ~measuring
    if (precondition := problem.residual.precondition) is None:
        v = choose(wanted, weigh(units, v), v)
    else:
        r = balance.undo(state.balance, v)
        v = update_if(wanted, lambda _: precondition(x, r), v)
    v = choose(measuring, weigh(units, balance.direction(problem, state.balance)), v)
    v = vectors.scale(1 / space.length(weigh(reciprocal(units), v)), v)
    offset = vectors.scale(0.0 if problem.residual.forward else state.spacing, v)
    if problem.box is not None:  # the side with more room; GCR can use whatever is left of v
        ahead, behind = (
            space.length(vectors.subtract(problem.inside(vectors.add_scaled(x, sign, offset)), x))
            for sign in (1.0, -1.0)
        )
        offset = vectors.scale(space.scalar(jnp.where(ahead < 0.99 * behind, -1, 1)), offset)
    step = vectors.scale(state.fraction, state.linear.d)
    offset = choose(state.searching & ~measuring, step, offset)
    return Trial(vectors.add(x, offset), v if problem.residual.forward else None)


def update(
    problem: RootProblem, state: State, iterate: Point, call: Call, settings: Settings
) -> tuple[State, Report]:
    """Take in a sample, a product or a step, and start the search once the solve is done."""
    measuring, unweighted = state.balance.measuring, iterate
    searching, solving = state.searching & ~measuring, ~state.searching & ~measuring
    short = searching & (problem.space.length(state.linear.d) <= SHORT * jnp.abs(state.spacing))
    state = update_if(
        measuring, functools.partial(_take_sample, problem), state, iterate, call, in_place=True
    )

    iterate, new = (balance.weighted(problem, state.balance, p) for p in (iterate, call.point))
    weighted = Call(new, call.tangent, call.image and balance.apply(state.balance, call.image))
    state = update_if(
        solving, functools.partial(_take_product, problem), state, iterate, weighted, in_place=True
    )
    state, report = update_if(
        searching,
        lambda carry, *operands: _take_step(problem, carry[0], *operands),
        (state, Report.of()),
        *(iterate, new, settings),
        in_place=True,
    )

    norm = jnp.where(report.accepted, new.norm, iterate.norm)
    f = choose(report.accepted, call.point.f, unweighted.f)
    length = problem.space.length(state.linear.d)
    solved = ~state.searching & _is_solved(problem, state.linear, f, norm, settings)
    size = jnp.abs(state.spacing) / problem.space.eps**0.5  # of x, or more if F needs it
    longest = jnp.maximum(settings.reach * size, state.radius)
    search = {"fraction": jnp.minimum(1, longest / length), "cuts": jnp.int32(0)}
    state = choose(solved, state._replace(searching=solved, **search), state)

    no_step = solved & ~state.recycled & ~((length > 0) & jnp.isfinite(length))
    stalled = no_step | (state.progress.idle >= PATIENCE) | (state.cuts > MAX_CUTS)
    ended = stalled | (state.calls >= settings.max_calls)
    planned = balance.plan(state.balance, state.calls, at_rounding=short & ~report.gained)
    planned = choose(settings.balanced, planned, state.balance)
    state = state._replace(balance=planned, calls=state.calls + 1)
    return state, report._replace(ended=ended, stalled=stalled)


def _start_over(state: State, iterate: Point) -> State:
    """Drop the linear solve and the record of progress, which belong to one set of weights."""
    no, count = jnp.asarray(False), jnp.int32(0)
    linear = gcr.restart(state.linear, vectors.scale(-1.0, iterate.f), iterate.norm)
    flags = {"recycled": no, "seeded": no, "searching": no, "cuts": count, "crawl": count}
    return state._replace(linear=linear, progress=Progress.at(iterate.norm), **flags)


def _take_sample(problem: RootProblem, state: State, iterate: Point, call: Call) -> State:
    if call.image is None:
        change = vectors.subtract(call.point.f, iterate.f)
    else:
        change = vectors.scale(state.spacing, call.image)
    measured, renewed = balance.take_sample(problem, state.balance, iterate.f, change)
    state = state._replace(balance=measured)
    return choose(renewed, _start_over(state, balance.weighted(problem, measured, iterate)), state)


def _spacing(problem: RootProblem, iterate: Point, settings: Settings) -> Scalar:
    """√eps·‖x‖. As x tends to zero, the start or a vector of ones stands in for it."""
    space = problem.space
    own, start, ones = space.length(iterate.x), space.length(problem.x0), space.size**0.5
    least = jnp.where(start > 0, jnp.minimum(start, ones), ones)
    return space.eps**0.5 * jnp.where(settings.relative & (own > 0), own, jnp.maximum(own, least))


def _units(problem: RootProblem, iterate: Point, settings: Settings) -> Vector:
    """Ones or, if `relative`, the size of each unknown over that of them all."""
    typical = problem.space.length(iterate.x) / problem.space.size**0.5
    sizes = vectors.scale(1 / typical, vectors.magnitudes(iterate.x))
    return blockwise(lambda size: jnp.where(settings.relative & (size > 0), size, 1), sizes)


def _is_solved(
    problem: RootProblem, linear: gcr.Solve, f: Vector, weighted_norm: Scalar, settings: Settings
) -> Scalar:
    forcing = problem.space.scalar(FORCING)
    if problem.limits.tol is not None:  # solving beyond `tol` would be waste
        forcing = jnp.maximum(forcing, problem.limits.tol / problem.norm(f) / 2)
    spent = linear.exhausted | (linear.products >= settings.max_products)
    return spent | (linear.r_norm <= forcing * weighted_norm)


def _take_product(problem: RootProblem, state: State, iterate: Point, call: Call) -> State:
    """Extend the linear solve, unless the difference needs another spacing."""
    space, new, spacing = problem.space, call.point, state.spacing
    v, image, again = call.tangent, call.image, jnp.asarray(False)
    if v is None or image is None:
        v, image = vectors.subtract(new.x, iterate.x), vectors.subtract(new.f, iterate.f)
        first = (state.linear.products == 0) & ~state.seeded
        unresolved = first & (space.length(image) < 100 * space.eps * iterate.norm)
        outside = ~jnp.isfinite(new.norm) & (spacing > 0)
        again = unresolved | outside
        wider = jnp.maximum(100 * jnp.abs(spacing), (space.eps * space.size) ** 0.5)
        spacing = jnp.where(unresolved, wider, jnp.where(outside, -spacing, spacing))
    extended = gcr.extend(space, state.linear._replace(v=v), image, ~again)
    # The last step may be of no use, and then the residual still is.
    linear = choose(state.seeded, gcr.resume(extended), extended)
    linear = choose(again, state.linear._replace(p=extended.p, q=extended.q), linear)
    return state._replace(
        linear=linear,
        seeded=state.seeded & again,
        spacing=spacing,
        cuts=state.cuts + again.astype(jnp.int32),
    )


def _take_step(
    problem: RootProblem, state: State, iterate: Point, new: Point, settings: Settings
) -> tuple[State, Report]:
    """Accept a residual that is no larger, which crosses plateaus, or cut the step."""
    space, linear, fraction = problem.space, state.linear, state.fraction
    ratio, linear_ratio = new.norm / iterate.norm, linear.r_norm / iterate.norm
    unchecked = ~state.recycled & ((state.crawl >= settings.crawl) | (state.cuts >= MAX_CUTS))
    accepted = (ratio <= 1) | (unchecked & jnp.isfinite(ratio))
    held_back = (fraction < 1) & (state.cuts == 0) & (ratio < 1)  # by the reach alone

    predicted = vectors.add_scaled(vectors.scale(1 - fraction, iterate.f), -fraction, linear.r)
    error = space.length(vectors.subtract(new.f, predicted))
    as_predicted = accepted & (error < RECYCLE_WITHIN * fraction * iterate.norm)
    recycled = as_predicted & (fraction == 1) & (ratio < 0.9)
    point = choose(accepted, new, iterate)
    fresh = gcr.restart(linear, vectors.scale(-1.0, point.f), point.norm)
    kept = gcr.recycle(space, linear, fresh.r)
    progress = state.progress.after(new.norm, GAIN)
    onward = state._replace(
        linear=choose(recycled, kept, choose(accepted, fresh._replace(v=linear.d), fresh)),
        recycled=recycled,
        seeded=accepted & ~recycled,
        spacing=_spacing(problem, point, settings),
        searching=jnp.asarray(False),
        cuts=jnp.int32(0),
        radius=jnp.where(as_predicted & held_back, 10 * fraction * space.length(linear.d), 0),
        crawl=jnp.where((ratio > 0.9) & ~unchecked & ~held_back, state.crawl + 1, 0),
        progress=choose(accepted & ~(held_back & (progress.idle > 0)), progress, state.progress),
    )

    fall = fraction * (1 - linear_ratio**2)
    parabola = fall / (ratio**2 - 1 + 2 * fall)
    factor = jnp.where(jnp.isfinite(parabola), jnp.clip(parabola, 0.1, 0.5), 0.1)
    cut = state._replace(fraction=factor * fraction, cuts=state.cuts + 1)
    newton = (fraction >= NEARLY_NEWTON) & (linear_ratio <= 0.5)
    report = Report.of(accepted=accepted, newton=newton, gained=ratio < 0.9)
    # A step from an old space is not cut: the solve is made again from nothing.
    return choose(accepted | state.recycled, onward, cut), report
