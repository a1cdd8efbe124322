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
from cgjax.linalg.gcr import GCRState
from cgjax.roots import balance, protocol
from cgjax.roots.balance import Balance
from cgjax.roots.protocol import NEARLY_NEWTON, Call, Point, StallCounter, StepReport, Trial

FORCING = 0.1  # A linear solve ends when its residual has fallen to this fraction of ‖F‖.
# The Krylov space is kept only if the linear model missed the new F by under this fraction of ‖F‖.
RECYCLE_WITHIN = 0.3
PATIENCE = 10  # The stage stalls after this many steps in a row without a gain.
GAIN = 0.99  # A step is a gain if ‖F‖ falls below this fraction of its value at the last gain.
MAX_CUTS = 20  # A step is shortened, or a difference's spacing changed, at most this many times.
# A Newton step that gains nothing and is within this fraction of a difference's spacing has met the
# rounding of F.
SHORT = 0.1


class KrylovSettings(NamedTuple):
    """What differs between the stages that use this method.

    Attributes:
        reach: The longest step, as a multiple of ‖x‖.
        max_slow_steps: After this many steps in a row that each lower ‖F‖ by under 10%, the next is
            accepted even if ‖F‖ rises, to leave the valley.
        max_products: The most products with the Jacobian in one linear solve.
        max_calls: The stage ends after this many calls.
        relative: Whether each unknown is measured in units of its own size.
        balanced: Whether `balance` may weight the equations.
    """

    reach: float = 2.0
    max_slow_steps: int = 3
    max_products: int = 2**30
    max_calls: int = 2**30
    relative: bool = False
    balanced: bool = True


class KrylovState(NamedTuple):
    """While `searching`, trials are x + fraction·d. Otherwise they are products for the solve.

    Attributes:
        linear: The solve of J·d = −F for the Newton step d.
        recycled: Whether that solve began with the Krylov space of the last one.
        seeded: Whether its next vector is the last step, which needs no preconditioner.
        spacing: The length of the offset in a difference quotient, with a sign for its side.
        searching: Whether the solve is done and the backtracking search is running.
        fraction: The fraction of d to try next.
        cuts: How often this step has been shortened or, during the solve, the spacing changed.
        radius: A length within which the linear model is trusted, even beyond the `reach`.
        slow_steps: The number of steps in a row that lowered ‖F‖ by under 10%.
        stall: The count of steps without a gain.
        balance: The weights of the equations.
        calls: The number of calls in this stage.
    """

    linear: GCRState
    recycled: Scalar
    seeded: Scalar
    spacing: Scalar
    searching: Scalar
    fraction: Scalar
    cuts: Scalar
    radius: Scalar
    slow_steps: Scalar
    stall: StallCounter
    balance: Balance
    calls: Scalar


def begin(
    problem: RootProblem, old: KrylovState | None, iterate: Point, settings: KrylovSettings
) -> KrylovState:
    """The state for a start at `iterate`."""
    space, count, no = problem.space, jnp.int32(0), jnp.asarray(False)
    storage = gcr.empty(space, problem.x0) if old is None else old.linear
    return KrylovState(
        linear=gcr.restart(storage, vectors.scale(-1.0, iterate.residual), iterate.norm),
        recycled=no,
        seeded=no,
        spacing=_spacing(problem, iterate, settings),
        searching=no,
        fraction=space.scalar(1),
        cuts=count,
        radius=space.scalar(0),
        slow_steps=count,
        stall=StallCounter.at(iterate.norm),
        balance=balance.init(problem),
        calls=count,
    )


def propose(
    problem: RootProblem, state: KrylovState, iterate: Point, settings: KrylovSettings
) -> Trial:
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
    # The difference goes to the side with more room. If the bounds still clip it, GCR uses the
    # clipped offset in place of v.
    if problem.box is not None:
        ahead, behind = (
            space.length(vectors.subtract(problem.inside(vectors.add_scaled(x, sign, offset)), x))
            for sign in (1.0, -1.0)
        )
        offset = vectors.scale(space.scalar(jnp.where(ahead < 0.99 * behind, -1, 1)), offset)
    step = vectors.scale(state.fraction, state.linear.d)
    offset = choose(state.searching & ~measuring, step, offset)
    return Trial(vectors.add(x, offset), v if problem.residual.forward else None)


def update(
    problem: RootProblem, state: KrylovState, iterate: Point, call: Call, settings: KrylovSettings
) -> tuple[KrylovState, StepReport]:
    """Take in a sample, a product or a step, and start the search once the solve is done."""
    measuring, unweighted = state.balance.measuring, iterate
    searching, solving = state.searching & ~measuring, ~state.searching & ~measuring
    short = searching & (problem.space.length(state.linear.d) <= SHORT * jnp.abs(state.spacing))
    take_sample = functools.partial(_take_sample, problem)
    state = update_if(measuring, take_sample, state, iterate, call, settings, in_place=True)

    iterate, new = (balance.weighted(problem, state.balance, p) for p in (iterate, call.point))
    weighted = Call(new, call.tangent, call.image and balance.apply(state.balance, call.image))
    state = update_if(
        solving, functools.partial(_take_product, problem), state, iterate, weighted, in_place=True
    )
    state, report = update_if(
        searching,
        lambda carry, *operands: _take_step(problem, carry[0], *operands),
        (state, StepReport.of()),
        *(iterate, new, settings),
        in_place=True,
    )

    norm = jnp.where(report.accepted, new.norm, iterate.norm)
    residual = choose(report.accepted, call.point.residual, unweighted.residual)
    length = problem.space.length(state.linear.d)
    solved = ~state.searching & _is_solved(problem, state.linear, residual, norm, settings)
    # The spacing was set to √eps·‖x‖, so this is ‖x‖, or more if F needed a wider spacing.
    size = jnp.abs(state.spacing) / problem.space.eps**0.5
    longest = jnp.maximum(settings.reach * size, state.radius)
    search = {"fraction": jnp.minimum(1, longest / length), "cuts": jnp.int32(0)}
    state = choose(solved, state._replace(searching=solved, **search), state)

    no_step = solved & ~state.recycled & ~((length > 0) & jnp.isfinite(length))
    stalled = no_step | (state.stall.idle >= PATIENCE) | (state.cuts > MAX_CUTS)
    ended = stalled | (state.calls >= settings.max_calls)
    planned = balance.plan(state.balance, state.calls, at_rounding=short & ~report.gained)
    planned = choose(settings.balanced, planned, state.balance)
    state = state._replace(balance=planned, calls=state.calls + 1)
    return state, report._replace(ended=ended, stalled=stalled)


def _take_sample(
    problem: RootProblem, state: KrylovState, iterate: Point, call: Call, settings: KrylovSettings
) -> KrylovState:
    """Give the call to `balance`, and start over if that changes the weights."""
    if call.image is None:
        change = vectors.subtract(call.point.residual, iterate.residual)
    else:
        change = vectors.scale(state.spacing, call.image)
    measured, renewed = balance.take_sample(problem, state.balance, iterate.residual, change)
    # The linear solve and the counts of steps belong to one set of weights.
    fresh = begin(problem, state, balance.weighted(problem, measured, iterate), settings)
    fresh = fresh._replace(spacing=state.spacing, radius=state.radius, calls=state.calls)
    return choose(renewed, fresh, state)._replace(balance=measured)


def _spacing(problem: RootProblem, iterate: Point, settings: KrylovSettings) -> Scalar:
    """√eps·‖x‖, with a floor unless each unknown is measured by its own size."""
    own = problem.space.length(iterate.x)
    typical = protocol.typical_size(problem, iterate.x, euclidean=True)
    return problem.space.eps**0.5 * jnp.where(settings.relative & (own > 0), own, typical)


def _units(problem: RootProblem, iterate: Point, settings: KrylovSettings) -> Vector:
    """Ones or, if `relative`, the size of each unknown over their root mean square."""
    typical = problem.space.length(iterate.x) / problem.space.size**0.5
    sizes = vectors.scale(1 / typical, vectors.magnitudes(iterate.x))
    return blockwise(lambda size: jnp.where(settings.relative & (size > 0), size, 1), sizes)


def _is_solved(
    problem: RootProblem, linear: GCRState, residual: Vector, norm: Scalar, settings: KrylovSettings
) -> Scalar:
    """Whether the linear solve is done. `norm` is weighted, while `residual` is not."""
    forcing = problem.space.scalar(FORCING)
    # Products that take the residual far below `tol` would be wasted.
    if problem.limits.tol is not None:
        forcing = jnp.maximum(forcing, problem.limits.tol / problem.norm(residual) / 2)
    spent = linear.exhausted | (linear.products >= settings.max_products)
    return spent | (linear.r_norm <= forcing * norm)


def _take_product(
    problem: RootProblem, state: KrylovState, iterate: Point, call: Call
) -> KrylovState:
    """Extend the linear solve, unless the difference needs another spacing."""
    space, new, spacing = problem.space, call.point, state.spacing
    v, image, again = call.tangent, call.image, jnp.asarray(False)
    if v is None or image is None:
        v = vectors.subtract(new.x, iterate.x)
        image = vectors.subtract(new.residual, iterate.residual)
        first = (state.linear.products == 0) & ~state.seeded
        # A change lost in rounding calls for a wider spacing, and one that is not finite for the
        # other side.
        unresolved = first & (space.length(image) < 100 * space.eps * iterate.norm)
        outside = ~jnp.isfinite(new.norm) & (spacing > 0)
        again = unresolved | outside
        wider = jnp.maximum(100 * jnp.abs(spacing), (space.eps * space.size) ** 0.5)
        spacing = jnp.where(unresolved, wider, jnp.where(outside, -spacing, spacing))
    extended = gcr.extend(space, state.linear._replace(v=v), image, ~again)
    # If the last step added nothing to the space, the solve is not exhausted: it goes on along its
    # residual.
    linear = choose(state.seeded, gcr.resume(extended), extended)
    linear = choose(again, state.linear._replace(p=extended.p, q=extended.q), linear)
    return state._replace(
        linear=linear,
        seeded=state.seeded & again,
        spacing=spacing,
        cuts=state.cuts + again.astype(jnp.int32),
    )


def _take_step(
    problem: RootProblem, state: KrylovState, iterate: Point, new: Point, settings: KrylovSettings
) -> tuple[KrylovState, StepReport]:
    """Accept a residual that is no larger, which crosses plateaus, or cut the step."""
    space, linear, fraction = problem.space, state.linear, state.fraction
    ratio, linear_ratio = new.norm / iterate.norm, linear.r_norm / iterate.norm
    stuck = (state.slow_steps >= settings.max_slow_steps) | (state.cuts >= MAX_CUTS)
    unchecked = ~state.recycled & stuck
    accepted = (ratio <= 1) | (unchecked & jnp.isfinite(ratio))
    # A step that only its greatest allowed length held back does not count as slow.
    held_back = (fraction < 1) & (state.cuts == 0) & (ratio < 1)

    remaining = vectors.scale(1 - fraction, iterate.residual)
    predicted = vectors.add_scaled(remaining, -fraction, linear.r)
    error = space.length(vectors.subtract(new.residual, predicted))
    as_predicted = accepted & (error < RECYCLE_WITHIN * fraction * iterate.norm)
    recycled = as_predicted & (fraction == 1) & (ratio < 0.9)
    point = choose(accepted, new, iterate)
    fresh = gcr.restart(linear, vectors.scale(-1.0, point.residual), point.norm)
    kept = gcr.recycle(space, linear, fresh.r)
    stall = state.stall.after(new.norm, GAIN)
    onward = state._replace(
        linear=choose(recycled, kept, choose(accepted, fresh._replace(v=linear.d), fresh)),
        recycled=recycled,
        seeded=accepted & ~recycled,
        spacing=_spacing(problem, point, settings),
        searching=jnp.asarray(False),
        cuts=jnp.int32(0),
        radius=jnp.where(as_predicted & held_back, 10 * fraction * space.length(linear.d), 0),
        slow_steps=jnp.where((ratio > 0.9) & ~unchecked & ~held_back, state.slow_steps + 1, 0),
        stall=choose(accepted & ~(held_back & (stall.idle > 0)), stall, state.stall),
    )

    # The cut goes to the minimum of the parabola that fits ‖F‖² at both ends and the model's slope.
    fall = fraction * (1 - linear_ratio**2)
    parabola = fall / (ratio**2 - 1 + 2 * fall)
    factor = jnp.where(jnp.isfinite(parabola), jnp.clip(parabola, 0.1, 0.5), 0.1)
    cut = state._replace(fraction=factor * fraction, cuts=state.cuts + 1)
    newton = (fraction >= NEARLY_NEWTON) & (linear_ratio <= 0.5)
    report = StepReport.of(accepted=accepted, newton=newton, gained=ratio < 0.9)
    # A step from an old space is not cut: the solve is made again from nothing.
    return choose(accepted | state.recycled, onward, cut), report
