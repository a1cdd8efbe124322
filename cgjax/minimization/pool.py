"""Solves from many starts in a fixed number of lanes, each refilled when its solve ends.

A lane is one solve in a `vmap` batch. Without refills, every lane would wait for the slowest.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import observers
from cgjax.core.observers import Bar
from cgjax.core.problem import Outcome, Problem
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.minimization import driver
from cgjax.minimization.algorithm import Algorithm
from cgjax.minimization.driver import Loop, LoopFor
from cgjax.minimization.state import LoopState, Phase

# The lanes make up to this many passes before those that have ended are given new starts.
PASSES_BETWEEN_REFILLS = 8
# By default, the lanes of one pool hold this many numbers. That is as much as stays in the cache of
# a CPU, or as much as keeps an accelerator busy.
CPU_ENTRIES, ACCELERATOR_ENTRIES = 2**16, 2**26


class _Pool(NamedTuple):
    """The lanes at work, and the results so far.

    Attributes:
        states: The state of the solve in each lane.
        indices: The index of the start in each lane. It is past the last start for an idle lane.
        next_start: The index of the next start to hand out.
        outcomes: The outcome for each start, which is all zeros until its solve ends.
    """

    states: LoopState
    indices: jax.Array
    next_start: Scalar
    outcomes: Outcome


def default_lanes(problem: Problem, algorithm: Algorithm) -> int:
    """The number of lanes that suits the size of the problem and the kind of device."""
    size = problem.space.size
    per_lane = size * (8 + algorithm.stored_vectors(size))
    budget = CPU_ENTRIES if jax.default_backend() == "cpu" else ACCELERATOR_ENTRIES
    return max(1, min(budget // per_lane, budget // 256))


def solve_in_lanes(
    problem: Problem,
    loop_for: LoopFor,
    starts: Vector,
    given: jax.Array,
    lanes: int,
    bar: Bar | None,
) -> Outcome:
    """Solve from each start. Those not `given` are padding, which the callback is not shown."""
    count = len(starts[0])
    lanes = min(lanes, count)

    def loop_at(index: Scalar) -> Loop:
        index = jnp.minimum(index, count - 1)
        own = dataclasses.replace(problem, x0=blockwise(lambda block: block[index], starts))
        return loop_for(observers.only_where(given[index], own))

    def run_lane(index: Scalar, state: LoopState) -> tuple[LoopState, Outcome]:
        passes = loop_at(index)
        state = driver.make_passes(passes, state, PASSES_BETWEEN_REFILLS)
        return state, passes.outcome(state)

    def refill(wanted: Scalar, index: Scalar, state: LoopState) -> LoopState:
        return choose(wanted, loop_at(index).init(), state)

    def one_round(pool: _Pool) -> _Pool:
        states, reached = jax.vmap(run_lane)(pool.indices, pool.states)
        ended = Phase.DONE.of(states) & (pool.indices < count)
        # Lanes that have not just ended write past the end of the outcomes, and are dropped.
        places = jnp.where(ended, pool.indices, count)
        outcomes = jax.tree.map(
            lambda all_, new: all_.at[places].set(new, mode="drop"), pool.outcomes, reached
        )
        # The lanes that have ended take the next starts, in order.
        ended_count = jnp.cumsum(ended, dtype=jnp.int32)
        indices = jnp.where(ended, pool.next_start + ended_count - 1, pool.indices)
        if bar is not None:
            bar.add(ended_count[-1])
        states = jax.vmap(refill)(ended & (indices < count), indices, states)
        return _Pool(states, indices, pool.next_start + ended_count[-1], outcomes)

    indices = jnp.arange(lanes, dtype=jnp.int32)
    passes = loop_for(problem)
    one = jax.eval_shape(lambda: passes.outcome(passes.init()))
    first = _Pool(
        jax.vmap(lambda index: loop_at(index).init())(indices),
        indices,
        jnp.int32(lanes),
        jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), one),
    )
    return jax.lax.while_loop(lambda pool: (pool.indices < count).any(), one_round, first).outcomes
