"""Powell's hybrid method: a dense Jacobian, Broyden's updates of it, and a trust region.

It differs from MINPACK's in three ways. The rows are scaled as well as the unknowns. A step need
only beat the worst of the last few residuals (Grippo, Lampariello and Lucidi, 1986). A step onto a
plateau, where an equation or an unknown has dropped out of the Jacobian, is taken back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core.branching import update_if
from cgjax.core.flat import flatten, length, multiply, unflatten
from cgjax.core.problem import RootProblem
from cgjax.core.vectors import Scalar, choose
from cgjax.roots import differences
from cgjax.roots.differences import Differences
from cgjax.roots.protocol import NEARLY_NEWTON, Call, Point, StallCounter, StepReport, Trial
from cgjax.trust_region import dogleg, region

MEMORY = 3  # A step must beat the worst of this many recent residuals.
POOR = 0.1  # As in MINPACK, a step is poor if it gains less than this share of the prediction.
# Tenfold growth reaches a root that is many orders of magnitude away in as many steps.
RADIUS = region.RadiusRule(good=POOR, exact=0.01, boost=10.0)
POOR_STEPS = 2  # After this many poor steps in a row, the Jacobian is measured again.
BLOWUP = 10.0  # A step that multiplies the residual by more says nothing of the Jacobian here.
MAX_TRIALS = 30  # One Jacobian serves for at most this many steps, plus one for each unknown.
GAIN = 0.9  # A fall of ‖F‖ below this fraction of its value at the last gain is a new gain.


class HybridSettings(NamedTuple):
    """What differs between the stages that use this method.

    Attributes:
        reach: The first radius lets every unknown move by this multiple of its size.
        patience: The stage ends after this many Jacobians in a row without a gain.
        unchecked: How many steps may be accepted though they raise the residual, to leave a valley.
        secant: Whether to use Broyden's updates. If not, the Jacobian is measured after every move.
        scaled: Whether steps are judged by the residual with scaled rows, or as it is given.
    """

    reach: float = 10.0
    patience: int = 6
    unchecked: int = 0
    secant: bool = True
    scaled: bool = True


class LinearModel(NamedTuple):
    """F near x, in flat real arrays, with the scales chosen when the Jacobian was last measured.

    Attributes:
        x: The iterate.
        residual: F(x).
        jacobian: The measured Jacobian, with Broyden's updates since.
        sizes: The size of each unknown. The trust region bounds ‖step / sizes‖.
        row_sizes: How much each equation changes when the unknowns move by their sizes.
        weights: The weight of each equation in the norm that judges a step.
    """

    x: jax.Array
    residual: jax.Array
    jacobian: jax.Array
    sizes: jax.Array
    row_sizes: jax.Array
    weights: jax.Array


class Anchor(NamedTuple):
    """Where the Jacobian was last measured, to which the method returns from a plateau.

    Attributes:
        x: That point.
        residual: F(x).
        nonempty: How many of the Jacobian's rows and columns were not all zero, or −1 before the
            first is measured. The row of a solved equation always counts.
    """

    x: jax.Array
    residual: jax.Array
    nonempty: Scalar


class HybridState(NamedTuple):
    """Trials are for the columns of the Jacobian until that is complete, and then x + step.

    Attributes:
        model: The linear model at the iterate.
        anchor: Where its Jacobian was measured.
        differences: The measurement in progress, or the last one.
        step: The next step.
        nearly_newton: Whether the radius allows at least `NEARLY_NEWTON` of the Newton step.
        radius: The radius of the trust region.
        recent: The weighted norms of the residual at the last `MEMORY` iterates.
        unchecked_left: How many more steps may be accepted though they raise the residual.
        poor_steps: The number of poor steps in a row.
        trials: The number of steps tried since the Jacobian was measured.
        least_norm: The least ‖F‖ that any step of this stage has found.
        stall: The count of Jacobians without a gain.
    """

    model: LinearModel
    anchor: Anchor
    differences: Differences
    step: jax.Array
    nearly_newton: Scalar
    radius: Scalar
    recent: jax.Array
    unchecked_left: Scalar
    poor_steps: Scalar
    trials: Scalar
    least_norm: Scalar
    stall: StallCounter


def begin(
    problem: RootProblem, old: HybridState | None, iterate: Point, settings: HybridSettings
) -> HybridState:
    """The state for a start at `iterate`."""
    space = problem.space
    x, residual = flatten(space, iterate.x), flatten(space, iterate.residual)
    ones, matrix = jnp.ones_like(x), jnp.zeros((len(x), len(x)), x.dtype)
    return HybridState(
        model=LinearModel(x, residual, matrix, sizes=ones, row_sizes=ones, weights=ones),
        anchor=Anchor(x, residual, nonempty=jnp.int32(-1)),
        differences=differences.begin(space.eps, x, residual, matrix),
        step=ones,
        nearly_newton=jnp.asarray(False),
        radius=space.scalar(settings.reach * len(x) ** 0.5),
        recent=jnp.full(MEMORY, space.scalar(jnp.inf)),
        unchecked_left=jnp.int32(settings.unchecked),
        poor_steps=jnp.int32(0),
        trials=jnp.int32(0),
        least_norm=iterate.norm,
        stall=StallCounter.at(iterate.norm),
    )


def propose(
    problem: RootProblem, state: HybridState, iterate: Point, settings: HybridSettings
) -> Trial:
    """The next step, or a point for the next column."""
    x, columns = state.model.x, state.differences
    varied = x if problem.residual.forward else differences.propose(columns, x, _box(problem))
    x = jnp.where(columns.complete, x + state.step, varied)
    tangent = unflatten(columns.axis.astype(x.dtype), iterate.x)
    return Trial(unflatten(x, iterate.x), tangent if problem.residual.forward else None)


def update(
    problem: RootProblem, state: HybridState, iterate: Point, call: Call, settings: HybridSettings
) -> tuple[HybridState, StepReport]:
    """Take in a column or a step, and find the next step if the Jacobian is complete."""
    space, stepping = problem.space, state.differences.complete
    x, residual = flatten(space, call.point.x), flatten(space, call.point.residual)
    stepped, report = _take_step(problem, state, x, residual, settings)
    report = StepReport(*(stepping & flag for flag in report))
    state = choose(stepping, stepped, _take_column(problem, state, x, residual, call))

    def planned(state: HybridState, stepping: Scalar, settings: HybridSettings) -> HybridState:
        return _with_step(problem, choose(stepping, state, _adopt(problem, state, settings)))

    return update_if(
        state.differences.complete, planned, state, stepping, settings, in_place=True
    ), report


def _box(problem: RootProblem) -> tuple[jax.Array, ...] | None:
    return problem.box and tuple(flatten(problem.space, side) for side in problem.box)


def _take_column(
    problem: RootProblem, state: HybridState, x: jax.Array, residual: jax.Array, call: Call
) -> HybridState:
    space, model, columns = problem.space, state.model, state.differences
    if call.image is not None:
        columns = differences.take_exact(space.eps, columns, x, flatten(space, call.image))
    else:
        changes, first = (x - model.x, residual - model.residual), state.anchor.nonempty < 0
        columns = differences.take_difference(space.eps, columns, model.x, *changes, explore=first)
    return state._replace(differences=columns)


def _adopt(problem: RootProblem, state: HybridState, settings: HybridSettings) -> HybridState:
    """Start on a new Jacobian. If F has stopped responding to something, go back instead."""
    eps, old, anchor = problem.space.eps, state.model, state.anchor
    model = _scaled_model(eps, old.x, old.residual, state.differences.matrix, settings.scaled)
    entries = model.jacobian != 0
    columns, rows = entries.any(0), entries.any(1) | (old.residual == 0)
    nonempty = jnp.sum(jnp.stack([columns, rows]), dtype=jnp.int32)
    onward = state._replace(
        model=model,
        anchor=Anchor(old.x, old.residual, nonempty),
        recent=jnp.full(MEMORY, length(model.weights * model.residual)),
        poor_steps=jnp.int32(0),
        trials=jnp.int32(0),
    )
    back = state._replace(
        model=old._replace(x=anchor.x, residual=anchor.residual),
        differences=differences.begin(eps, anchor.x, anchor.residual, old.jacobian),
        radius=length((old.x - anchor.x) / old.sizes) / 4,
    )
    return choose((nonempty < anchor.nonempty) & (old.x != anchor.x).any(), back, onward)


def _scaled_model(
    eps: float, x: jax.Array, residual: jax.Array, jacobian: jax.Array, scaled: Scalar | bool
) -> LinearModel:
    """The model, with sizes for its unknowns and its rows.

    An unknown's size is |xⱼ|. Near zero that says little, so it is at least the change of xⱼ that
    would move F by as much as its own terms, up to a change of 1.
    """
    slopes = jnp.abs(jacobian)
    terms = jnp.abs(residual) + multiply(slopes, jnp.abs(x))
    sizes = jnp.maximum(jnp.abs(x), jnp.fmin(jnp.sum(terms) / jnp.sum(slopes, 0), 1))
    # However far off the root is, the first step must show above the rounding of F.
    shown = eps**0.5 * jnp.where(slopes > 0, terms[:, None] / slopes, jnp.inf).min(0)
    sizes = jnp.maximum(sizes, jnp.where(jnp.isfinite(shown), shown, 0))
    rows = multiply(slopes, sizes) + eps**0.5 * jnp.abs(residual)
    rows = jnp.where(rows > 0, rows, 1)
    return LinearModel(x, residual, jacobian, sizes, rows, 1 / jnp.where(scaled, rows, rows.max()))


def _with_step(problem: RootProblem, state: HybridState) -> HybridState:
    model, box = state.model, _box(problem)
    matrix, rows, weights = model.jacobian * model.sizes[None], model.row_sizes, model.weights
    newton = dogleg.newton_step(problem.space.eps, matrix / rows[:, None], model.residual / rows)
    room = box and tuple((side - model.x) / model.sizes for side in box)
    z = dogleg.step(weights[:, None] * matrix, weights * model.residual, newton, state.radius, room)
    nearly_newton = state.radius >= NEARLY_NEWTON * length(newton)
    return state._replace(step=model.sizes * z, nearly_newton=nearly_newton)


def _take_step(
    problem: RootProblem,
    state: HybridState,
    x: jax.Array,
    residual: jax.Array,
    settings: HybridSettings,
) -> tuple[HybridState, StepReport]:
    """Judge the step to (x, residual), and revise the radius and the Jacobian."""
    model, s = state.model, x - state.model.x
    distance, predicted = length(s / model.sizes), model.residual + multiply(model.jacobian, s)
    before, after = length(model.weights * model.residual), length(model.weights * residual)
    predicted_reduction = 1 - (length(model.weights * predicted) / before) ** 2
    gain_ratio = region.agreement(1 - (after / before) ** 2, predicted_reduction)
    poor, sane = ~(gain_ratio >= POOR), after < BLOWUP * before
    better = region.is_acceptable(1 - after / state.recent.max(), predicted_reduction)
    unchecked = ~better & (state.unchecked_left > 0) & (distance > 0)
    unchecked &= jnp.where(settings.secant, sane, jnp.isfinite(after))
    accepted = better | unchecked

    # An unchecked step counts as good, and one that is not finite shrinks the region twice as much.
    gain_ratio = jnp.where(poor & unchecked, POOR, gain_ratio)
    radius = RADIUS.after(state.radius, distance, gain_ratio, accepted)
    radius = jnp.where(jnp.isfinite(after), radius, radius / 2)
    poor_steps = jnp.where(poor, state.poor_steps + 1, 0)

    # Broyden's update is the least change of the Jacobian when each unknown is scaled by its size.
    direction = s / model.sizes / distance / model.sizes / distance
    broyden = model.jacobian + (residual - predicted)[:, None] * direction[None]
    informative = settings.secant & (accepted | sane) & jnp.isfinite(broyden).all()
    jacobian = jnp.where(informative, broyden, model.jacobian)
    x, residual = choose(accepted, (x, residual), (model.x, model.residual))
    moved = (x != state.anchor.x).any()
    # At the point where it was measured, the Jacobian can be had again for nothing.
    jacobian = jnp.where(~moved & (poor_steps == POOR_STEPS), state.differences.matrix, jacobian)

    spent = (state.trials >= MAX_TRIALS + len(x)) | ~(distance > 0)
    renew = moved & (spent | (poor_steps >= POOR_STEPS) | ~jnp.asarray(settings.secant))
    least_norm = jnp.minimum(state.least_norm, length(residual))
    stall = choose(renew, state.stall.after(least_norm, GAIN), state.stall)
    stalled = (spent & ~moved) | (stall.idle >= settings.patience)
    state = state._replace(
        model=model._replace(x=x, residual=residual, jacobian=jacobian),
        differences=choose(
            renew, differences.begin(problem.space.eps, x, residual, jacobian), state.differences
        ),
        radius=jnp.where(distance > 0, radius, state.radius),
        recent=jnp.where(accepted, jnp.append(state.recent[1:], after), state.recent),
        unchecked_left=state.unchecked_left - unchecked.astype(jnp.int32),
        poor_steps=poor_steps,
        trials=state.trials + 1,
        least_norm=least_norm,
        stall=stall,
    )
    return state, StepReport(accepted, state.nearly_newton, after < 0.9 * before, stalled, stalled)
