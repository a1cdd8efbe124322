"""Powell's hybrid method: a dense Jacobian, Broyden's updates of it, and a trust region.

It differs from MINPACK's in three ways. The rows are scaled as well as the unknowns. A step need
only beat the worst of the last few residuals (Grippo, Lampariello and Lucidi, 1986). A step that
lands on a plateau is taken back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core.branching import update_if
from cgjax.core.flat import flatten, length, multiply, unflatten
from cgjax.core.problem import RootProblem
from cgjax.core.vectors import Scalar, choose
from cgjax.roots import differences, dogleg
from cgjax.roots.differences import Differences
from cgjax.roots.protocol import NEARLY_NEWTON, Call, Point, Progress, Report, Trial

MEMORY = 3  # residuals, the worst of which a step must beat
POOR = 0.1  # a step that gains less than this share of the forecast, as in MINPACK
POOR_STEPS = 2  # in a row, after which the Jacobian is measured again
BLOWUP = 10.0  # a step that raises the residual by more says nothing of the Jacobian here
MAX_TRIALS = 30  # with one Jacobian, beside one for each unknown
GAIN = 0.9


class Settings(NamedTuple):
    """What differs between the stages that use this method."""

    reach: float = 10.0  # the first radius, in sizes of the unknowns
    patience: int = 6  # Jacobians without a fall by GAIN
    unchecked: int = 0  # steps that may be taken though they raise the residual, to leave a valley
    secant: bool = True  # if not, each step has a Jacobian of its own
    scaled: bool = True  # if not, steps are judged by the residual as it is given


class Model(NamedTuple):
    """F near x, in the units chosen when the Jacobian was last measured."""

    x: jax.Array
    f: jax.Array
    jacobian: jax.Array
    sizes: jax.Array  # of the unknowns
    row_sizes: jax.Array
    weights: jax.Array  # of the rows, in the residual that judges a step


class Anchor(NamedTuple):
    """Where the Jacobian was last measured, and how many of its rows and columns were not empty."""

    x: jax.Array
    f: jax.Array
    lines: Scalar


class State(NamedTuple):
    """Trials are differences until those are complete, and then x + step."""

    model: Model
    anchor: Anchor
    differences: Differences
    step: jax.Array
    nearly_newton: Scalar
    radius: Scalar
    recent: jax.Array  # weighted residuals
    unchecked: Scalar
    poor_steps: Scalar
    trials: Scalar
    least: Scalar  # of the residuals so far
    progress: Progress


def init(problem: RootProblem) -> State:
    """The state for a start at x0, but for the residual."""
    space = problem.space
    x = flatten(space, problem.x0)
    ones, matrix = jnp.ones_like(x), jnp.zeros((len(x), len(x)), x.dtype)
    inf, count = space.scalar(jnp.inf), jnp.int32(0)
    return State(
        Model(x, x, matrix, ones, ones, ones),
        Anchor(x, x, jnp.int32(-1)),
        differences.begin(space.eps, x, x, matrix),
        step=ones,
        nearly_newton=jnp.asarray(False),
        radius=inf,
        recent=jnp.full(MEMORY, inf),
        unchecked=count,
        poor_steps=count,
        trials=count,
        least=inf,
        progress=Progress.at(inf),
    )


def begin(problem: RootProblem, state: State, iterate: Point, settings: Settings) -> State:
    """The state for a start at `iterate`."""
    space, state = problem.space, init(problem)
    model = state.model._replace(x=flatten(space, iterate.x), f=flatten(space, iterate.f))
    return state._replace(
        model=model,
        differences=differences.begin(space.eps, model.x, model.f, model.jacobian),
        radius=space.scalar(settings.reach * len(model.x) ** 0.5),
        unchecked=jnp.int32(settings.unchecked),
        least=iterate.norm,
        progress=Progress.at(iterate.norm),
    )


def propose(problem: RootProblem, state: State, iterate: Point, settings: Settings) -> Trial:
    """The next step, or a point for the next column."""
    x, columns = state.model.x, state.differences
    varied = x if problem.residual.forward else differences.propose(columns, x, _box(problem))
    x = jnp.where(columns.complete, x + state.step, varied)
    tangent = unflatten(columns.axis.astype(x.dtype), iterate.x)
    return Trial(unflatten(x, iterate.x), tangent if problem.residual.forward else None)


def update(
    problem: RootProblem, state: State, iterate: Point, call: Call, settings: Settings
) -> tuple[State, Report]:
    """Take in a column or a step, and find the next step if the Jacobian is complete."""
    space, stepping = problem.space, state.differences.complete
    x, f = flatten(space, call.point.x), flatten(space, call.point.f)
    stepped, report = _take_step(problem, state, x, f, settings)
    report = Report(*(stepping & flag for flag in report))
    state = choose(stepping, stepped, _take_column(problem, state, x, f, call))

    def planned(state: State, stepping: Scalar, settings: Settings) -> State:
        return _with_step(problem, choose(stepping, state, _adopt(problem, state, settings)))

    return update_if(
        state.differences.complete, planned, state, stepping, settings, in_place=True
    ), report


def _box(problem: RootProblem) -> tuple[jax.Array, ...] | None:
    return problem.box and tuple(flatten(problem.space, side) for side in problem.box)


def _take_column(
    problem: RootProblem, state: State, x: jax.Array, f: jax.Array, call: Call
) -> State:
    space, model, columns = problem.space, state.model, state.differences
    if call.image is not None:
        columns = differences.take_exact(space.eps, columns, x, flatten(space, call.image))
    else:
        changes, first = (x - model.x, f - model.f), state.anchor.lines < 0
        columns = differences.take_difference(space.eps, columns, model.x, *changes, explore=first)
    return state._replace(differences=columns)


def _adopt(problem: RootProblem, state: State, settings: Settings) -> State:
    """Start on a new Jacobian. If F has stopped responding to something, go back instead."""
    eps, old, anchor = problem.space.eps, state.model, state.anchor
    model = _scaled_model(eps, old.x, old.f, state.differences.matrix, settings.scaled)
    entries = model.jacobian != 0
    lines = jnp.sum(jnp.stack([entries.any(0), entries.any(1) | (old.f == 0)]), dtype=jnp.int32)
    onward = state._replace(
        model=model,
        anchor=Anchor(old.x, old.f, lines),
        recent=jnp.full(MEMORY, length(model.weights * model.f)),
        poor_steps=jnp.int32(0),
        trials=jnp.int32(0),
    )
    back = state._replace(
        model=old._replace(x=anchor.x, f=anchor.f),
        differences=differences.begin(eps, anchor.x, anchor.f, old.jacobian),
        radius=length((old.x - anchor.x) / old.sizes) / 4,
    )
    return choose((lines < anchor.lines) & (old.x != anchor.x).any(), back, onward)


def _scaled_model(
    eps: float, x: jax.Array, f: jax.Array, jacobian: jax.Array, scaled: Scalar | bool
) -> Model:
    """An unknown's size is |xⱼ| or, if greater, the change up to 1 that F needs to feel it."""
    slopes = jnp.abs(jacobian)
    terms = jnp.abs(f) + multiply(slopes, jnp.abs(x))
    sizes = jnp.maximum(jnp.abs(x), jnp.fmin(jnp.sum(terms) / jnp.sum(slopes, 0), 1))
    # However far off the root is, the first step must show above the rounding of F.
    shown = eps**0.5 * jnp.where(slopes > 0, terms[:, None] / slopes, jnp.inf).min(0)
    sizes = jnp.maximum(sizes, jnp.where(jnp.isfinite(shown), shown, 0))
    rows = multiply(slopes, sizes) + eps**0.5 * jnp.abs(f)
    rows = jnp.where(rows > 0, rows, 1)
    return Model(x, f, jacobian, sizes, rows, 1 / jnp.where(scaled, rows, rows.max()))


def _with_step(problem: RootProblem, state: State) -> State:
    model, box = state.model, _box(problem)
    matrix, rows, weights = model.jacobian * model.sizes[None], model.row_sizes, model.weights
    newton = dogleg.newton_step(problem.space.eps, matrix / rows[:, None], model.f / rows)
    room = box and tuple((side - model.x) / model.sizes for side in box)
    z = dogleg.step(weights[:, None] * matrix, weights * model.f, newton, state.radius, room)
    nearly_newton = state.radius >= NEARLY_NEWTON * length(newton)
    return state._replace(step=model.sizes * z, nearly_newton=nearly_newton)


def _take_step(
    problem: RootProblem, state: State, x: jax.Array, f: jax.Array, settings: Settings
) -> tuple[State, Report]:
    """Judge the step to (x, f), and revise the radius and the Jacobian."""
    model, s = state.model, x - state.model.x
    distance, forecast = length(s / model.sizes), model.f + multiply(model.jacobian, s)
    before, after, expected = (length(model.weights * v) for v in (model.f, f, forecast))
    hoped = 1 - (expected / before) ** 2
    share = jnp.where(hoped > 0, (1 - (after / before) ** 2) / hoped, 0)
    poor, sane = ~(share >= POOR), after < BLOWUP * before
    better = after < state.recent.max() * (1 - 1e-4 * jnp.maximum(hoped, 0))
    unchecked = ~better & (state.unchecked > 0) & (distance > 0)
    unchecked &= jnp.where(settings.secant, sane, jnp.isfinite(after))
    accepted = better | unchecked

    # Tenfold growth reaches a root that is many orders of magnitude away in as many steps.
    growth = jnp.where(jnp.abs(share - 1) < 0.01, 10, jnp.where(poor & ~unchecked, 0, 2))
    radius = jnp.where(
        accepted,
        jnp.maximum(state.radius, growth.astype(s.dtype) * distance),
        jnp.fmin(state.radius, distance) / jnp.where(jnp.isfinite(after), 2.0, 4.0),
    )
    poor_steps = jnp.where(poor, state.poor_steps + 1, 0)

    # Broyden's update, in the units of the unknowns.
    direction = s / model.sizes / distance / model.sizes / distance
    broyden = model.jacobian + (f - forecast)[:, None] * direction[None]
    informative = settings.secant & (accepted | sane) & jnp.isfinite(broyden).all()
    jacobian = jnp.where(informative, broyden, model.jacobian)
    x, f = choose(accepted, (x, f), (model.x, model.f))
    moved = (x != state.anchor.x).any()
    # At the point where it was measured, the Jacobian can be had again for nothing.
    jacobian = jnp.where(~moved & (poor_steps == POOR_STEPS), state.differences.matrix, jacobian)

    spent = (state.trials >= MAX_TRIALS + len(x)) | ~(distance > 0)
    renew = moved & (spent | (poor_steps >= POOR_STEPS) | ~jnp.asarray(settings.secant))
    least = jnp.minimum(state.least, length(f))
    progress = choose(renew, state.progress.after(least, GAIN), state.progress)
    stalled = (spent & ~moved) | (progress.idle >= settings.patience)
    state = state._replace(
        model=model._replace(x=x, f=f, jacobian=jacobian),
        differences=choose(
            renew, differences.begin(problem.space.eps, x, f, jacobian), state.differences
        ),
        radius=jnp.where(distance > 0, radius, state.radius),
        recent=jnp.where(accepted, jnp.append(state.recent[1:], after), state.recent),
        unchecked=state.unchecked - unchecked.astype(jnp.int32),
        poor_steps=poor_steps,
        trials=state.trials + 1,
        least=least,
        progress=progress,
    )
    return state, Report(accepted, state.nearly_newton, after < 0.9 * before, stalled, stalled)
