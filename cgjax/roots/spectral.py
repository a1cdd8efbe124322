"""Spectral residual steps, x ← x − σF, with no line search (after La Cruz and Raydan, 2003).

σ = sign(sᵀy)·‖s‖/‖y‖, where s and y are the last changes of x and F. The sign lets the method work
whether F rises or falls with x.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import RootProblem
from cgjax.core.vectors import Scalar
from cgjax.roots.protocol import Call, Point, StallCounter, StepReport, Trial, typical_size

PATIENCE = 8  # The stage ends after more than this many steps in a row without a gain.
GAIN = 0.8  # A step is a gain if ‖F‖ falls below this fraction of its value at the last gain.
# The first step is only this fraction of ‖x‖, because even the sign of σ is not yet known.
FIRST_STEP = 1e-3
# No step is longer than this multiple of ‖x‖. Where F levels off, σ would be huge.
REACH = 2.0


class SpectralState(NamedTuple):
    """What one spectral step hands to the next.

    Attributes:
        step: σ‖F‖, which is the length of the next step with the sign of σ.
        stall: The count of steps without a gain.
    """

    step: Scalar
    stall: StallCounter


def begin(
    problem: RootProblem, old: SpectralState | None, iterate: Point, settings: tuple[()]
) -> SpectralState:
    """The state for a start at `iterate`."""
    step = FIRST_STEP * typical_size(problem, iterate.x, euclidean=True)
    return SpectralState(step, StallCounter.at(iterate.norm))


def propose(
    problem: RootProblem, state: SpectralState, iterate: Point, settings: tuple[()]
) -> Trial:
    """The next step."""
    x = vectors.add_scaled(iterate.x, -state.step / iterate.norm, iterate.residual)
    return Trial(x, vectors.zeros_like(x) if problem.residual.forward else None)


def update(
    problem: RootProblem, state: SpectralState, iterate: Point, call: Call, settings: tuple[()]
) -> tuple[SpectralState, StepReport]:
    """Accept the step even if the residual rises, unless F is unchanged, not finite or stalled."""
    space, new = problem.space, call.point
    s, y = vectors.subtract(new.x, iterate.x), vectors.subtract(new.residual, iterate.residual)
    change = space.length(y)
    longest = REACH * typical_size(problem, new.x, euclidean=True)
    step = jnp.minimum(space.length(s) * (new.norm / change), longest)
    step = jnp.copysign(step, space.dot(vectors.scale(1 / jnp.abs(state.step), s), y))
    stall = state.stall.after(new.norm, GAIN)
    usable = (stall.idle <= PATIENCE) & (change > 0) & jnp.isfinite(change + new.norm)
    # A step that halves the residual is at least about as long as the remaining way to the root.
    halved = new.norm < state.stall.norm_at_gain / 2
    report = StepReport.of(accepted=usable, newton=halved, gained=halved, ended=~usable)
    return SpectralState(step, stall), report
