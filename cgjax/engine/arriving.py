"""Arriving at a point: the new iterate, the direction from it, and the first step to try."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.engine import searching, stopping, turning
from cgjax.engine.heading import Move
from cgjax.engine.searching import Reading, Verdict
from cgjax.engine.state import Phase, Position, State
from cgjax.linesearch.interpolation import rounding
from cgjax.linesearch.protocol import Line


class Steering(NamedTuple):
    """Transformed gradients to form directions from, as an optax chain supplies them."""

    now: Vector
    before: Vector


def arrive(
    problem: Problem,
    state: State,
    reading: Reading,
    verdict: Verdict,
    stepped: Scalar,
    steering: Steering | None,
    arrived: Scalar,
) -> State:
    """Move to the trial, or to the point interpolated from it, if the solver has `arrived`."""
    parts, old = problem.method, state.position
    here = _new_point(problem, state, reading, verdict, arrived)
    starting = Phase.START.of(state)
    precondition = problem.objective.precondition
    heading, bearing = turning.turn(
        parts,
        problem.space,
        old.heading,
        _move(problem, state, here, reading, stepped, steering),
        arrived,
        problem.box,
        precondition and functools.partial(precondition, here.x),
    )
    # After a failure, or without its pairs, the last step says nothing about the next.
    blind = starting | ((heading.steps == 0) & (parts.memory > 0))
    last = state.last._replace(alpha=jnp.where(blind, 0, state.last.alpha))
    line = here.line._replace(
        slope=bearing.slope,
        d_d=bearing.d_d,
        g_g=bearing.g_g,
        iteration=state.nit.astype(problem.space.dtype),
        scaled=bearing.scaled | (blind & (heading.z is not None)),
    )
    d = heading.d.primal
    straight = problem.box and problem.box.reach(problem.space, here.x, d)
    going_on = arrived & jnp.isfinite(reading.trial.slope) & (state.status == Status.RUNNING.value)
    going_on &= ~stopping.meets_tolerance(problem, line.g_max, line.value)
    going_on &= state.nit < problem.limits.maxiter
    going_on &= stopping.can_afford(problem, state.nfev, state.njev, 4)
    search, probes = searching.begin(problem, state.search, line, last, here.x, d, going_on)

    moved, stayed = here._replace(line=line, straight=straight), old._replace(x=here.x, g=here.g)
    position, search = choose(arrived, (moved, search), (stayed, state.search))
    return state._replace(
        position=position._replace(heading=heading),
        search=search,
        nfev=state.nfev + probes,
        njev=state.njev + probes if problem.objective.value is None else state.njev,
    )


def _new_point(
    problem: Problem, state: State, reading: Reading, verdict: Verdict, arrived: Scalar
) -> Position:
    """The old position with the new point, value and gradient."""
    old, alpha = state.position, state.search.alpha
    x, g, value, norm = state.trial, reading.g, reading.value, reading.norm
    if problem.method.interpolate:
        on_parabola = (
            problem.inside(vectors.add_scaled(old.x, alpha, old.heading.d.primal)),
            vectors.add_scaled(old.g, verdict.ratio, vectors.subtract(g, old.g)),
            old.line.value + alpha * old.line.slope / 2,
        )
        x, g, value = choose(verdict.estimated, on_parabola, (x, g, value))
    # Choosing the vectors now, and not with the rest, lets XLA update them in place.
    x, g = choose(arrived, (x, g), (old.x, old.g))
    if problem.method.interpolate:
        norm = stopping.gradient_norm(problem, x, g)
    line = old.line._replace(value=value, g_max=norm)
    return old._replace(x=x, g=g, aux=reading.aux, estimated=verdict.estimated, line=line)


def _move(
    problem: Problem,
    state: State,
    here: Position,
    reading: Reading,
    stepped: Scalar,
    steering: Steering | None,
) -> Move:
    old = state.position
    along_d = problem.box is None and not problem.lands
    end_slope = jnp.where(here.estimated, 0, reading.trial.slope)
    fall = old.line.value - here.line.value
    telling = ~here.estimated & (jnp.abs(fall) > 1e3 * rounding(old.line))
    return Move(
        x=here.x,
        g=here.g if steering is None else steering.now,
        gprev=old.g if steering is None else steering.before,
        g_max=here.line.g_max,
        alpha=state.last.alpha,
        quadratic_steps=state.last.quadratic_steps,
        stepped=stepped,
        restart=Phase.START.of(state),
        s=None if along_d else vectors.subtract(here.x, old.x),
        fall=jnp.where(telling, fall, jnp.nan),
        known=_known_products(old.line, end_slope) if along_d else None,
        true_g=None if steering is None else here.g,
    )


def _known_products(line: Line, end_slope: Scalar) -> dict[tuple[str, str], Scalar]:
    return {
        ("d", "d"): line.d_d,
        ("d", "g"): end_slope,
        ("d", "y"): end_slope - line.slope,
        ("d", "gprev"): line.slope,
        ("gprev", "gprev"): line.g_g,
    }
