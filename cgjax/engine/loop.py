"""The flat loop: each pass takes one evaluation and works out where to make the next."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.box import without
from cgjax.core.objective import Evaluation
from cgjax.core.result import History
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.engine import observers, precision, searching, stopping, turning
from cgjax.engine.problem import Outcome, Parts, Problem
from cgjax.engine.state import Phase, Search, State, Watch
from cgjax.linesearch.interpolation import rounding
from cgjax.linesearch.protocol import LastStep, Line, Trial


class Steering(NamedTuple):
    """Transformed gradients to form directions from, as an optax chain supplies them."""

    now: Vector
    before: Vector


def init(problem: Problem) -> State:
    """The state before the first evaluation."""
    parts, space, x = _parts(problem), problem.space, problem.inside(problem.x0)
    zero, inf, count = space.scalar(0), space.scalar(jnp.inf), jnp.int32(0)
    no = jnp.asarray(False)
    line = Line(
        value=inf,
        slope=zero,
        d_d=zero,
        g_g=zero,
        g_max=inf,
        x_max=space.max_norm(x),
        iteration=zero,
        eps=space.scalar(space.eps),
        scaled=no,
        interpolates=jnp.asarray(parts.interpolate),
    )
    straight = None if problem.box is None else inf
    aux = jax.eval_shape(problem.objective.aux_at, x)
    state = State(
        x=x,
        g=vectors.zeros_like(x),
        aux=jax.tree.map(jnp.zeros_like, aux),
        estimated=no,
        trial=x,
        heading=turning.initial(parts, space, x, problem.objective.precondition is not None),
        search=Search(
            line, zero, parts.search.start(line._replace(value=zero), None), count, straight
        ),
        last=LastStep(zero, zero, zero, count),
        watch=Watch(x, inf, inf, inf, zero, count, count, count),
        phase=jnp.int32(Phase.START),
        status=jnp.int32(Status.RUNNING),
        nit=count,
        nfev=count,
        njev=count,
        history=observers.empty_history(problem),
    )
    return manual_axes.vary(state, space.lanes)


def is_done(state: State) -> Scalar:
    """Whether the solve has ended."""
    return state.phase == Phase.DONE.value


def outcome(problem: Problem, state: State) -> Outcome:
    """What the solve has reached."""
    return _current(state)._replace(status=stopping.diagnose(problem, state), history=state.history)


def glance(state: State) -> tuple[Scalar, Scalar]:
    """The value and the gradient's norm, for a progress bar."""
    return state.search.line.value, state.search.line.g_max


def advance(
    problem: Problem, state: State, evaluation: Evaluation, steering: Steering | None = None
) -> State:
    """Take in the evaluation at `state.trial`."""
    parts, space = _parts(problem), problem.space
    on_line, landing, starting = (_is(state, p) for p in (Phase.SEARCH, Phase.LAND, Phase.START))
    old_line, d = state.search.line, state.heading.d.primal
    state = state._replace(nfev=state.nfev + int(problem.has_value), njev=state.njev + 1)

    trial, trial_norm = _measure(problem, state, evaluation)
    finite = jnp.isfinite(trial.slope)
    may_estimate = on_line & stopping.can_afford(problem, state.nfev, state.njev, 3)
    verdict = searching.judge(problem, parts, state.search, trial, state.estimated, may_estimate)
    accepted, alpha = on_line & verdict.accept, verdict.search.alpha
    must_land: Scalar | bool = False
    if problem.settings.external_steps:
        must_land = accepted
    elif parts.projects:
        must_land = accepted & ~trial.converged

    # The solver arrives at a point by a step, or by evaluating one that it has to stand on.
    given = ~on_line & ~_is(state, Phase.CHECK)
    first = state.njev == 1
    broken = given & ~(finite & jnp.isfinite(old_line.x_max))
    stepped = (accepted & ~jnp.asarray(must_land)) | (landing & finite)
    arrived = stepped | (given & (finite | first))

    value = space.scalar(jnp.nan if evaluation.value is None else evaluation.value)
    x, g, end_slope, norm = state.trial, evaluation.g, trial.slope, trial_norm
    if verdict.estimated is not False:
        x, g, value, end_slope = choose(
            verdict.estimated,
            (
                problem.inside(vectors.add_scaled(state.x, alpha, d)),
                vectors.add_scaled(state.g, verdict.ratio, vectors.subtract(g, state.g)),
                old_line.value + alpha * old_line.slope / 2,
                space.scalar(0),
            ),
            (x, g, value, end_slope),
        )
    x, g, aux, value, estimated = choose(
        arrived,
        (x, g, evaluation.aux, value, jnp.asarray(verdict.estimated)),
        (state.x, state.g, state.aux, old_line.value, state.estimated),
    )
    if verdict.estimated is not False:
        norm = stopping.gradient_norm(problem, x, g)
    norm = jnp.where(arrived, norm, old_line.g_max)
    small = arrived & ~broken & stopping.meets_tolerance(problem, norm, value)

    run = jnp.where(verdict.quadratic, state.last.quadratic_steps + 1, 0)
    last = choose(accepted, LastStep(alpha, old_line.slope, end_slope, run), state.last)
    straight = problem.box is None and must_land is False
    fall = old_line.value - value
    move = turning.Move(
        x=x,
        g=g if steering is None else steering.now,
        gprev=state.g if steering is None else steering.before,
        g_max=norm,
        alpha=last.alpha,
        quadratic_steps=last.quadratic_steps,
        stepped=stepped,
        restart=starting,
        s=None if straight else vectors.subtract(x, state.x),
        fall=jnp.where(~estimated & (jnp.abs(fall) > 1e3 * rounding(old_line)), fall, jnp.nan),
        known=_known_products(old_line, end_slope) if straight else None,
        true_g=None if steering is None else g,
    )
    precondition = problem.objective.precondition
    heading, bearing = turning.turn(
        parts,
        space,
        state.heading,
        move,
        arrived,
        problem.box,
        precondition and functools.partial(precondition, x),
    )
    # After a failure, or without its pairs, the last step says nothing about the next.
    blind = starting | (arrived & (heading.steps == 0) & (parts.memory > 0))
    last = last._replace(alpha=jnp.where(blind, 0, last.alpha))
    nit = state.nit + stepped.astype(jnp.int32)
    line = old_line._replace(
        value=value,
        slope=bearing.slope,
        d_d=bearing.d_d,
        g_g=bearing.g_g,
        g_max=norm,
        iteration=nit.astype(space.dtype),
        scaled=bearing.scaled | (blind & (heading.z is not None)),
    )
    going_on = arrived & ~small & ~broken & (state.status == Status.RUNNING.value)
    going_on &= (nit < problem.limits.maxiter) & stopping.can_afford(
        problem, state.nfev, state.njev, 4
    )
    search, probes = searching.begin(
        problem, parts, verdict.search, line, last, x, heading.d.primal, going_on
    )

    merit = value if problem.has_value else norm
    checking = _is(state, Phase.CHECK)
    new = state._replace(
        x=x,
        g=g,
        aux=aux,
        estimated=estimated,
        heading=heading,
        search=choose(arrived, search, choose(on_line, verdict.search, state.search)),
        last=last,
        watch=_update_records(problem, state, trial, trial_norm, arrived, merit, norm),
        nit=nit,
        nfev=state.nfev + probes,
        njev=state.njev + (probes if problem.objective.value is None else 0),
        history=observers.record(
            state.history, nit, History(value, norm, last.alpha), arrived, stepped
        ),
    )
    seen = _current(new)
    if problem.settings.callback_reads_values:
        seen = observers.with_true_values(problem, seen, stepped & estimated)
        new = new._replace(nfev=seen.nfev, njev=seen.njev)

    converged = small & ~estimated
    check_due: Scalar | bool = False
    if problem.limits.tol is None:
        converged |= jax.lax.cond(
            checking & finite,
            lambda: precision.is_stationary(
                problem, x, g, evaluation.g, stopping.is_stuck(state.status)
            ),
            lambda: checking & False,
        )
        length = search.alpha * jnp.sqrt(line.d_d)
        check_due = arrived & (nit >= state.watch.next_check)
        check_due &= precision.step_is_tiny(space, x, length, line.x_max)
    events = stopping.Events(
        converged=converged,
        seems_converged=small,
        broken=broken,
        search_failed=on_line & verdict.fail,
        must_land=must_land,
        halted=observers.call_back(problem, seen, stepped),
        changed_little=stepped & stopping.changed_little(problem, old_line.value, value),
        check_due=check_due,
        merit=merit,
    )
    status, phase = stopping.decide(problem, new, events)
    new = new._replace(status=status, phase=phase)
    new = new._replace(trial=_next_trial(problem, new, state.trial, evaluation.g))
    return manual_axes.vary(new, space.lanes)


def _parts(problem: Problem) -> Parts:
    assert problem.parts is not None
    return problem.parts


def _is(state: State, phase: Phase) -> Scalar:
    return state.phase == phase.value


def _current(state: State) -> Outcome:
    value = state.search.line.value
    return Outcome(
        state.x, value, state.g, state.aux, state.status, state.nit, state.nfev, state.njev
    )


def _measure(problem: Problem, state: State, evaluation: Evaluation) -> tuple[Trial, Scalar]:
    """The evaluation as a line search sees it, and the norm of its gradient."""
    space, d = problem.space, state.heading.d.primal
    if problem.box is not None:
        d = without(problem.box.blocked(state.trial, d), d)
    # Any NaN or Inf in the gradient shows in the slope, even where d is zero.
    slope = space.dot(evaluation.g, d)
    value = space.scalar(jnp.nan if evaluation.value is None else evaluation.value)
    finite = jnp.isfinite(slope) & (jnp.isfinite(value) | (not problem.has_value))
    norm = stopping.gradient_norm(problem, state.trial, evaluation.g)
    trial = Trial(
        state.search.alpha,
        jnp.where(finite, value, jnp.inf),
        jnp.where(finite, slope, jnp.inf),
        space.dot(evaluation.g, evaluation.g),
        finite & stopping.meets_tolerance(problem, norm, value),
    )
    return trial, norm


def _known_products(line: Line, end_slope: Scalar) -> dict[tuple[str, str], Scalar]:
    return {
        ("d", "d"): line.d_d,
        ("d", "g"): end_slope,
        ("d", "y"): end_slope - line.slope,
        ("d", "gprev"): line.slope,
        ("gprev", "gprev"): line.g_g,
    }


def _update_records(
    problem: Problem,
    state: State,
    trial: Trial,
    trial_norm: Scalar,
    arrived: Scalar,
    merit: Scalar,
    norm: Scalar,
) -> Watch:
    watch, finite = state.watch, jnp.isfinite(trial.slope)
    trial_merit = trial.value if problem.has_value else trial_norm
    best = finite & (trial_merit <= watch.best_merit)
    progress = finite & (trial_merit < watch.best_merit) | (norm < watch.least_norm)
    stands_on_trial = arrived & (merit == trial_merit)
    checks = watch.checks + _is(state, Phase.CHECK).astype(jnp.int32)
    return Watch(
        best_x=choose(best, state.trial, watch.best_x),
        best_merit=jnp.where(best, trial_merit, watch.best_merit),
        best_iterate_merit=jnp.where(
            stands_on_trial, jnp.minimum(merit, watch.best_iterate_merit), watch.best_iterate_merit
        ),
        least_norm=jnp.fmin(norm, watch.least_norm),
        peak_norm=jnp.where(finite, jnp.maximum(trial_norm, watch.peak_norm), watch.peak_norm),
        progress_at=jnp.where(progress, state.njev, watch.progress_at),
        checks=checks,
        next_check=jnp.where(_is(state, Phase.CHECK), state.nit + checks, watch.next_check),
    )


def _next_trial(problem: Problem, state: State, trial: Vector, trial_g: Vector) -> Vector:
    """Where the new phase evaluates. `trial` is where the last one did."""
    along = vectors.add_scaled(state.x, state.search.alpha, state.heading.d.primal)
    point = choose(_is(state, Phase.SEARCH), problem.inside(along), state.x)
    point = choose(_is(state, Phase.FINAL), state.watch.best_x, point)
    if _parts(problem).projects:
        space = problem.space
        distance = space.dot(trial_g, vectors.subtract(state.x, trial))
        projected = vectors.add_scaled(state.x, -distance / space.dot(trial_g, trial_g), trial_g)
        point = choose(_is(state, Phase.LAND), projected, point)
    if problem.limits.tol is None:
        stuck, seed = stopping.is_stuck(state.status), state.watch.checks
        near = precision.nearby(problem, state.x, state.search.line.x_max, stuck, seed)
        point = choose(_is(state, Phase.CHECK), near, point)
    return point
