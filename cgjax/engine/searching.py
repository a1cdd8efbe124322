"""Drives a line search, with the safeguards that every search gets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes, vectors
from cgjax.core.vectors import Scalar, Vector
from cgjax.engine.problem import Parts, Problem
from cgjax.engine.state import Search
from cgjax.linesearch.interpolation import is_quadratic
from cgjax.linesearch.protocol import LastStep, Line, Trial
from cgjax.linesearch.wolfe import armijo

DEFAULT_MAX_TRIALS = 60
MAX_EXTRAPOLATION = 10.0  # errors in an interpolated gradient grow with the ratio of steps
TRIALS_FROM_ESTIMATE = 5  # after these, the interpolated start of the line is suspect


class Verdict(NamedTuple):
    """What becomes of a trial."""

    search: Search  # with the next step to try or, if accepted, the step taken
    accept: Scalar
    fail: Scalar
    quadratic: Scalar
    estimated: Scalar | bool  # whether the step taken is the parabola's minimiser, not the trial
    ratio: Scalar  # of that minimiser to the trial


def longest_step(problem: Problem, line: Line) -> Scalar | None:
    """The α at which the step is `max_step` long."""
    max_step = problem.limits.max_step
    return None if max_step is None else max_step / jnp.sqrt(line.d_d)


def begin(
    problem: Problem,
    parts: Parts,
    previous: Search,
    line: Line,
    last: LastStep,
    x: Vector,
    d: Vector,
    may_probe: Scalar,
) -> tuple[Search, Scalar]:
    """Set up the search of a new line. Also returns the number of value-only calls made."""
    space, cap = problem.space, longest_step(problem, line)
    calls = jnp.int32(0)

    def value_at(alpha: Scalar) -> Scalar:
        value = problem.objective.value_at(problem.inside(vectors.add_scaled(x, alpha, d)))
        return space.scalar(jnp.where(jnp.isfinite(value), value, jnp.inf))

    def probe(alpha: Scalar, wanted: Scalar | bool = True) -> Scalar:
        nonlocal calls
        unknown = manual_axes.vary(space.scalar(jnp.nan), space.lanes)
        if not problem.has_value:
            return unknown
        go = may_probe & wanted & (alpha < (jnp.inf if cap is None else cap))
        calls += go.astype(jnp.int32)
        return jax.lax.cond(go, value_at, lambda _: unknown, alpha)

    alpha = space.scalar(parts.initial_step(line, last, probe))
    search = Search(
        line,
        alpha if cap is None else jnp.minimum(alpha, cap),
        parts.search.start(line, previous.state),
        jnp.int32(0),
        None if problem.box is None else problem.box.reach(space, x, d),
    )
    return search, calls


def judge(
    problem: Problem,
    parts: Parts,
    search: Search,
    trial: Trial,
    from_estimate: Scalar,
    may_estimate: Scalar,
) -> Verdict:
    """Show the trial to the search, and overrule it where the safeguards must."""
    line, cap = search.line, longest_step(problem, search.line)
    state, decision = parts.search.step(search.state, line, trial)
    accept, alpha = decision.accept, problem.space.scalar(decision.alpha)
    fail = decision.fail | ~((alpha > 0) & jnp.isfinite(alpha) & (line.slope < 0))
    fail |= search.trials + 1 >= getattr(parts.search, "max_trials", DEFAULT_MAX_TRIALS)

    limit = search.straight
    if search.straight is not None:
        # Bounds put kinks in φ, where no slope need be small; the weak conditions can be met.
        weak_wolfe = armijo(line, trial, 1e-4) & (trial.slope >= 0.9 * line.slope)
        accept |= (trial.alpha >= search.straight) & weak_wolfe
    if cap is not None:
        accept |= (trial.alpha >= cap) & (alpha > cap) & ~(trial.value > line.value)
        alpha = jnp.minimum(alpha, cap)
        limit = cap if limit is None else jnp.minimum(limit, cap)
    # A step that changes nothing passes a decrease test by rounding alone.
    idle = accept & (trial.value == line.value) & (trial.slope == line.slope) & (cap is None)
    fail |= idle
    accept &= ~idle & jnp.isfinite(trial.slope) & (line.slope < 0)

    quadratic = is_quadratic(line, trial)
    ratio = line.slope / (line.slope - trial.slope)
    estimated: Scalar | bool = False
    if parts.interpolate:
        estimated = may_estimate & quadratic & ~(accept & trial.converged)
        estimated &= (ratio > 0) & (ratio < MAX_EXTRAPOLATION)
        if limit is not None:
            estimated &= jnp.maximum(ratio, 1) * trial.alpha < limit
        accept |= estimated
        fail |= from_estimate & (search.trials + 1 >= TRIALS_FROM_ESTIMATE)
    alpha = jnp.where(accept, vectors.choose(estimated, ratio * trial.alpha, trial.alpha), alpha)
    after = search._replace(alpha=alpha, state=state, trials=search.trials + 1)
    return Verdict(after, accept, fail & ~accept, quadratic, estimated, ratio)
