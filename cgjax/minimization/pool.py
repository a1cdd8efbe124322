"""Solves from many starts in a fixed number of lanes, each refilled when its solve ends.

A lane is one solve in a `vmap` batch. Without refills, every lane would wait for the slowest.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from cgjax.core import observers
from cgjax.core.observers import Bar
from cgjax.core.problem import Outcome, Problem
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.implicit import derivatives
from cgjax.minimization import driver, loop
from cgjax.minimization.algorithm import Algorithm
from cgjax.minimization.parts import Parts
from cgjax.minimization.state import LoopState, Phase

T = TypeVar("T")

# The lanes make up to this many passes before those that have ended are given new starts.
PASSES_BETWEEN_REFILLS = 8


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


def solve_all(
    problem: Problem,
    algorithm: Algorithm,
    starts: Vector,
    lanes: int,
    mesh: Mesh | AbstractMesh | None,
) -> tuple[Outcome, Outcome]:
    """The best finite outcome and all of them. Each device of `mesh` runs a pool of its own."""
    count = len(starts[0])
    frozen, starts = jax.lax.stop_gradient((problem, starts))
    bar = Bar("starts", count) if problem.settings.progress else None
    # Each device needs the same number of starts, so copies of the last one make up the count.
    padding = 0 if mesh is None else -count % mesh.size
    given = jnp.arange(count + padding) < count
    if mesh is None:
        outcomes = _run_pool(frozen, algorithm, starts, given, lanes, bar)
    else:
        padded = _reshard(starts, mesh, PartitionSpec()) if padding else starts
        padded = blockwise(
            lambda b: jnp.concatenate([b, *[b[-1:]] * padding]) if padding else b, padded
        )
        by_start = PartitionSpec(mesh.axis_names)
        padded, given = _reshard((padded, given), mesh, by_start)
        outcomes = jax.shard_map(
            lambda problem, starts, given: _run_pool(problem, algorithm, starts, given, lanes, bar),
            mesh=mesh,
            in_specs=(PartitionSpec(), by_start, by_start),
            out_specs=by_start,
            check_vma=False,
        )(_reshard(frozen, mesh, PartitionSpec()), padded, given)
        outcomes = _reshard(outcomes, mesh, PartitionSpec()) if padding else outcomes
        outcomes = jax.tree.map(lambda leaf: leaf[:count], outcomes)
    if bar is not None:
        # The starts are counted from the outcomes, so that the bar closes only after the solves.
        bar.close(jnp.sum(outcomes.nit >= 0))

    everything, outcomes = outcomes, _reshard(outcomes, mesh, PartitionSpec())
    merit = outcomes.value if problem.has_value else jax.vmap(problem.space.max_norm)(outcomes.g)
    finite = jnp.isfinite(merit) & jnp.isfinite(jax.vmap(problem.space.max_norm)(outcomes.x))
    merit = jnp.where(finite, merit, jnp.inf)
    # Of the starts that reach the lowest value up to rounding, prefer one that converged.
    lowest = merit <= merit.min() + 16 * problem.space.eps * jnp.abs(merit.min())
    preferred = lowest & (outcomes.status == Status.CONVERGED.value)
    index = jnp.argmin(jnp.where(preferred | ~preferred.any(), merit, jnp.inf))
    best = jax.tree.map(lambda leaf: leaf[index], outcomes)
    return derivatives.attach(problem, best), jax.vmap(derivatives.attach, (None, 0))(
        problem, everything
    )


def _reshard(tree: T, mesh: Mesh | AbstractMesh | None, spec: PartitionSpec) -> T:
    """The arrays, sharded by `spec`. JAX does this by itself, except along explicit axes."""
    if mesh is None or not mesh.explicit_axes:
        return tree
    return jax.reshard(tree, NamedSharding(mesh, spec))


def _run_pool(
    problem: Problem,
    algorithm: Algorithm,
    starts: Vector,
    given: jax.Array,
    lanes: int,
    bar: Bar | None,
) -> Outcome:
    """Solve from each start. Those not `given` are padding, which the callback is not shown."""
    count = len(starts[0])
    lanes = min(lanes, count)

    def parts_at(index: Scalar) -> Parts:
        index = jnp.minimum(index, count - 1)
        own = dataclasses.replace(problem, x0=blockwise(lambda block: block[index], starts))
        return Parts.of(observers.only_where(given[index], own), algorithm)

    def run_lane(index: Scalar, state: LoopState) -> tuple[LoopState, Outcome]:
        parts = parts_at(index)
        state = driver.make_passes(parts, state, PASSES_BETWEEN_REFILLS)
        return state, loop.outcome(parts, state)

    def refill(wanted: Scalar, index: Scalar, state: LoopState) -> LoopState:
        return choose(wanted, loop.init(parts_at(index)), state)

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
    parts = Parts.of(problem, algorithm)
    one = jax.eval_shape(lambda: loop.outcome(parts, loop.init(parts)))
    first = _Pool(
        jax.vmap(lambda index: loop.init(parts_at(index)))(indices),
        indices,
        jnp.int32(lanes),
        jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), one),
    )
    return jax.lax.while_loop(lambda pool: (pool.indices < count).any(), one_round, first).outcomes
