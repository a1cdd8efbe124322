"""Spectral residual steps, x ← x − σF, with no line search (after La Cruz and Raydan, 2003).

σ = sign(sᵀy)·‖s‖/‖y‖ from the last changes of x and F, which suits rising and falling fields alike.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import RootProblem
from cgjax.core.vectors import Scalar
from cgjax.roots.protocol import Call, Point, Progress, Report, Trial

PATIENCE, GAIN = 8, 0.8  # it ends after so many steps without such a fall
FIRST_STEP = 1e-3  # as a fraction of ‖x‖; short, as not even the sign of the field is known
REACH = 2.0  # the longest step, as a multiple of ‖x‖: saturating fields ask for huge ones


class State(NamedTuple):
    """The next step is of length |step|, against the residual if `step` is positive."""

    step: Scalar
    typical: Scalar  # a length for x, where its own is less
    progress: Progress


def init(problem: RootProblem) -> State:
    """A state with the right shapes."""
    one = problem.space.scalar(1)
    return State(one, one, Progress.at(one))


def begin(problem: RootProblem, state: State, iterate: Point, settings: tuple[()]) -> State:
    """The state for a start at `iterate`."""
    length = problem.space.length(iterate.x)
    typical = jnp.where(length > 0, length, problem.space.size**0.5)
    return State(FIRST_STEP * typical, typical, Progress.at(iterate.norm))


def propose(problem: RootProblem, state: State, iterate: Point, settings: tuple[()]) -> Trial:
    """The next step."""
    x = vectors.add_scaled(iterate.x, -state.step / iterate.norm, iterate.f)
    return Trial(x, vectors.zeros_like(x) if problem.residual.forward else None)


def update(
    problem: RootProblem, state: State, iterate: Point, call: Call, settings: tuple[()]
) -> tuple[State, Report]:
    """Take every step that shows a slope, even if the residual rises."""
    space, new = problem.space, call.point
    s, y = vectors.subtract(new.x, iterate.x), vectors.subtract(new.f, iterate.f)
    change = space.length(y)
    longest = REACH * jnp.maximum(space.length(new.x), state.typical)
    step = jnp.minimum(space.length(s) * (new.norm / change), longest)
    step = jnp.copysign(step, space.dot(vectors.scale(1 / jnp.abs(state.step), s), y))
    progress = state.progress.after(new.norm, GAIN)
    sound = (progress.idle <= PATIENCE) & (change > 0) & jnp.isfinite(change + new.norm)
    # A step that halves the residual is about as long as the way that is left.
    halved = new.norm < state.progress.mark / 2
    report = Report.of(accepted=sound, newton=halved, gained=halved, ended=~sound)
    return State(step, state.typical, progress), report
