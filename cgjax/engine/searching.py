"""Drives a line search, with the safeguards that every search gets."""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import lanes, vectors
from cgjax.core.box import without
from cgjax.core.objective import Evaluation
from cgjax.core.problem import Problem
from cgjax.core.vectors import PyTree, Scalar, Vector
from cgjax.engine import stopping
from cgjax.engine.state import Phase, Search, State
from cgjax.linesearch.interpolation import is_quadratic
from cgjax.linesearch.protocol import LastStep, Line, Trial
from cgjax.linesearch.wolfe import armijo

DEFAULT_MAX_TRIALS = 60
MAX_EXTRAPOLATION = 10.0  # errors in an interpolated gradient grow with the ratio of steps
TRIALS_FROM_ESTIMATE = 5  # after these, the interpolated start of the line is suspect


class Reading(NamedTuple):
    """An evaluation as it came, its norm, and what a line search is shown of it."""

    value: Scalar
    g: Vector
    aux: PyTree
    norm: Scalar
    trial: Trial


class Verdict(NamedTuple):
    """What becomes of a trial."""

    search: Search  # with the next step to try or, if accepted, the step taken
    last: LastStep
    accept: Scalar
    fail: Scalar
    estimated: Scalar  # whether the step taken is the parabola's minimiser, not the trial
    ratio: Scalar  # of that minimiser to the trial


def _longest_step(problem: Problem, line: Line) -> Scalar | None:
    max_step = problem.limits.max_step
    return None if max_step is None else max_step / jnp.sqrt(line.d_d)


def begin(
    problem: Problem,
    previous: Search,
    line: Line,
    last: LastStep,
    x: Vector,
    d: Vector,
    may_probe: Scalar,
) -> tuple[Search, Scalar | int]:
    """Set up the search of a new line. Also returns the number of value-only calls made."""
    parts, space, cap = problem.method, problem.space, _longest_step(problem, line)
    calls: Scalar | int = 0

    def probe(alpha: Scalar, wanted: Scalar | bool = True) -> Scalar:
        nonlocal calls
        unknown = space.scalar(jnp.nan)
        if not problem.has_value:
            return unknown

        def call(own: Scalar) -> Scalar:
            value = problem.objective.value_at(problem.inside(vectors.add_scaled(x, alpha, d)))
            return jnp.where(
                own, space.scalar(jnp.where(jnp.isfinite(value), value, jnp.inf)), unknown
            )

        go = may_probe & wanted & (alpha < (jnp.inf if cap is None else cap))
        calls += go.astype(jnp.int32)
        return lanes.when(go, call, unknown)

    alpha = space.scalar(parts.initial_step(line, last, probe))
    alpha = alpha if cap is None else jnp.minimum(alpha, cap)
    return Search(alpha, parts.search.start(line, previous.state), jnp.int32(0)), calls


def read(problem: Problem, state: State, evaluation: Evaluation) -> Reading:
    """Reduce the evaluation at `state.trial` to scalars."""
    space, g, d = problem.space, evaluation.g, state.position.heading.d.primal
    if problem.box is not None:
        d = without(problem.box.blocked(state.trial, d), d)
    # The slope shows any NaN or Inf in the gradient, even where d is zero.
    norm, slope = stopping.norm_and_totals(problem, state.trial, g, vectors.products(g, d))
    value = space.scalar(jnp.nan if evaluation.value is None else evaluation.value)
    finite = jnp.isfinite(slope + value if problem.has_value else slope)
    trial = Trial(
        state.search.alpha,
        jnp.where(finite, value, jnp.inf),
        jnp.where(finite, slope, jnp.inf),
        space.dot(g, g),
        finite & stopping.meets_tolerance(problem, norm, value),
    )
    return Reading(value, g, evaluation.aux, norm, trial)


def judge(problem: Problem, state: State, trial: Trial) -> Verdict:
    """Show the trial to the search, and overrule it where the safeguards must."""
    parts, search, position = problem.method, state.search, state.position
    line, cap, trials = position.line, _longest_step(problem, position.line), search.trials + 1
    machine, decision = parts.search.step(search.state, line, trial)
    accept, alpha = decision.accept, problem.space.scalar(decision.alpha)
    fail = decision.fail | ~((alpha > 0) & (alpha < jnp.inf) & (line.slope < 0))
    fail |= trials >= getattr(parts.search, "max_trials", DEFAULT_MAX_TRIALS)

    limit = position.straight
    if position.straight is not None:
        # Bounds put kinks in φ, where no slope need be small; the weak conditions can be met.
        weak_wolfe = armijo(line, trial, 1e-4) & (trial.slope >= 0.9 * line.slope)
        accept |= (trial.alpha >= position.straight) & weak_wolfe
    # A step that changes nothing can pass a decrease test by rounding alone.
    idle = accept & (trial.value == line.value) & (trial.slope == line.slope)
    accept &= ~idle
    if cap is not None:
        accept |= (trial.alpha >= cap) & (alpha > cap) & ~(trial.value > line.value)
        alpha = jnp.minimum(alpha, cap)
        limit = cap if limit is None else jnp.minimum(limit, cap)
    accept &= (trial.slope < jnp.inf) & (line.slope < 0)

    on_line = Phase.SEARCH.of(state)
    quadratic = is_quadratic(line, trial)
    ratio = line.slope / (line.slope - trial.slope)
    estimated = jnp.asarray(False)
    if parts.interpolate:
        estimated = on_line & quadratic & ~(accept & trial.converged)
        estimated &= (ratio > 0) & (ratio < MAX_EXTRAPOLATION)
        estimated &= stopping.can_afford(problem, state.nfev, state.njev, 3)
        if limit is not None:
            estimated &= jnp.maximum(ratio, 1) * trial.alpha < limit
        fail |= position.estimated & (trials >= TRIALS_FROM_ESTIMATE)
    accept = (on_line & accept) | estimated

    taken = jnp.where(estimated, ratio * trial.alpha, trial.alpha)
    run = jnp.where(quadratic, state.last.quadratic_steps + 1, 0)
    step = LastStep(taken, line.slope, jnp.where(estimated, 0, trial.slope), run)
    return Verdict(
        vectors.choose(on_line, Search(jnp.where(accept, taken, alpha), machine, trials), search),
        vectors.choose(accept, step, state.last),
        accept,
        on_line & ~accept & (fail | idle),
        estimated,
        ratio,
    )
