"""Where `tol` seems to lie within the noise, a retry starts beside x, with other rounding errors.

Steps that are too short to change x would otherwise repeat one evaluation until the solve stalls.
"""

import jax
import jax.numpy as jnp

from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, times
from cgjax.engine import stopping
from cgjax.engine.state import State

MOST_UNITS = 8  # in the last place
REACH = 1e4  # the odds of meeting a `tol` this many times below the least norm seen are too long


def is_wanted(problem: Problem, state: State) -> Scalar | bool:
    """Whether the next call for x is made at a neighbour. Only the default with memory does so."""
    own_steps = problem.box is None and not problem.lands
    if problem.limits.tol is None or not (problem.method.memory and own_steps):
        return False
    in_reach = stopping.meets_tolerance(
        problem, state.records.least_norm / REACH, state.position.line.value
    )
    return in_reach & stopping.is_idling(problem, state) & (state.status == Status.RUNNING.value)


def point(problem: Problem, state: State) -> Vector:
    """x, or a neighbour if one is wanted."""
    wanted, x = is_wanted(problem, state), state.position.x
    if wanted is False:
        return x
    scattered = jax.lax.rem(state.njev * 7, jnp.int32(2 * MOST_UNITS + 1)) - MOST_UNITS
    units = problem.space.scalar(jnp.where(wanted, scattered, 0))
    return blockwise(lambda block: times(1 + units * float(jnp.finfo(block.dtype).eps), block), x)
