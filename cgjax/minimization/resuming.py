"""Goes on from a stored state, which may have been made under other settings.

Its status is then no evidence of success, and its points may lie outside the present bounds.
"""

import dataclasses

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.iterate import Iterate
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose
from cgjax.minimization import loop
from cgjax.minimization.parts import Parts
from cgjax.minimization.state import LoopState

# A recomputed norm of the gradient that differs from the stored one by more than this fraction
# shows that the settings have changed. A smaller difference may be rounding.
SAME_NORM = 1e-3


def is_outdated(parts: Parts, iterate: Iterate, status: Scalar) -> Scalar:
    """Whether the iterate or its success was found under other bounds, `l1` weights or `tol`."""
    norm, tolerance = parts.tolerance.norm(iterate.x, iterate.g), parts.tolerance
    outdated = _is_outside(parts, iterate.x) | (abs(norm - iterate.norm) > SAME_NORM * norm)
    if parts.problem.limits.tol is None:
        return outdated
    met = tolerance.is_met(iterate.norm, iterate.value)
    return outdated | ((status == Status.CONVERGED.value) & ~met)


def resumed(parts: Parts, state: LoopState) -> LoopState:
    """The state or, if it is outdated, a new solve from its iterate that keeps the counts."""
    outdated = is_outdated(parts, state.iterate, state.status)
    outdated |= _is_outside(parts, state.point) | _is_outside(parts, state.records.best_x)
    from_iterate = dataclasses.replace(parts.problem, x0=state.iterate.x)
    fresh = loop.init(Parts.of(from_iterate, parts.algorithm))
    fresh = fresh._replace(nit=state.nit, nfev=state.nfev, njev=state.njev, history=state.history)
    return choose(outdated & (state.njev > 0), fresh, state)


def _is_outside(parts: Parts, x: Vector) -> Scalar:
    """Whether x violates the present bounds."""
    inside = parts.problem.inside(x)
    # Without bounds, `inside` returns x itself, and nothing need be computed.
    if inside is x:
        return jnp.asarray(False)
    return parts.problem.space.max_norm(vectors.subtract(inside, x)) > 0
