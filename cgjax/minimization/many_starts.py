"""Solves from many starts: all in one program, or one piece of the starts at a time.

Small solves on a CPU run one after another in a single kernel. Others share a pool of lanes.
"""

import dataclasses
import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from cgjax.core.observers import Bar
from cgjax.core.problem import Outcome, Problem
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise
from cgjax.implicit import derivatives
from cgjax.minimization import driver, pool
from cgjax.minimization.driver import LoopFor
from cgjax.xla.one_kernel import Kernel

T = TypeVar("T")

# A pool's starts are cut into about this many pieces, to have some for every core.
POOL_PIECES = 16
# Such a piece has at least this many starts if they fit its lanes, to share the cost of a pass.
SMALLEST_POOL_PIECE = 32
# It has at most this many starts for each lane, as refills gain little beyond that.
STARTS_PER_LANE = 4
# Starts that run in a kernel are cut into this many pieces for each core. Fewer would leave a core
# idle at the end, and more cost time: 32 for each core took a third longer on cheap solves.
KERNEL_PIECES_PER_CORE = 4
# Such a piece has at most this many starts, as it runs to its end even after Ctrl-C.
LARGEST_KERNEL_PIECE = 256


def solve_all(
    problem: Problem,
    loop_for: LoopFor,
    starts: Vector,
    lanes: int,
    mesh: Mesh | AbstractMesh | None,
) -> tuple[Outcome, Outcome]:
    """The best outcome and all of them. Each device of `mesh` runs a pool of its own."""
    count = len(starts[0])
    frozen, starts = jax.lax.stop_gradient((problem, starts))
    bar = Bar("starts", count) if problem.settings.progress else None
    if mesh is not None:
        outcomes = _on_devices(frozen, loop_for, starts, lanes, bar, mesh)
    elif bar is None and (kernel := _batch_kernel(frozen, loop_for)):
        outcomes = _in_one_kernel(kernel, frozen, starts)
    else:
        outcomes = pool.solve_in_lanes(frozen, loop_for, starts, jnp.ones(count, bool), lanes, bar)
    if bar is not None:
        # The starts are counted from the outcomes, so that the bar closes only after the solves.
        bar.close_at(jnp.sum(outcomes.nit >= 0))
    best = best_of(problem.space, problem.has_value, _reshard(outcomes, mesh, PartitionSpec()))
    attach_each = jax.vmap(derivatives.attach, (None, 0))
    return derivatives.attach(problem, best), attach_each(problem, outcomes)


def solve_piece(
    problem: Problem, loop_for: LoopFor, starts: Vector, lanes: int, cores: int, piece: Scalar
) -> Outcome:
    """The outcomes for one piece of the starts. The last piece is padded with the last start.

    The results do not depend on the number of `cores`. A kernel runs each solve by itself, and the
    pieces of a pool have a length that depends on the number of starts alone.
    """
    count, kernel = len(starts[0]), _batch_kernel(problem, loop_for)
    length = _pool_piece_length(count, lanes) if kernel is None else _piece_length(count, cores)
    indices = piece * length + jnp.arange(length, dtype=piece.dtype)
    own = blockwise(lambda block: block.at[indices].get(mode="clip"), starts)
    if kernel is None:
        return pool.solve_in_lanes(problem, loop_for, own, indices < count, lanes, None)
    return _in_one_kernel(kernel, problem, own)


def best_of(space: Space, has_value: bool, outcomes: Outcome) -> Outcome:
    """The outcome with the lowest finite value or, without values, the smallest gradient.

    With constraints, only feasible outcomes count. If there is none, the least violation wins.
    """
    merit = outcomes.value if has_value else jax.vmap(space.max_norm)(outcomes.g)
    finite = jnp.isfinite(merit) & jnp.isfinite(jax.vmap(space.max_norm)(outcomes.x))
    merit, error = jnp.where(finite, merit, jnp.inf), 16 * space.eps * jnp.abs(merit)
    if (found := outcomes.feasibility) is not None:
        feasible = found.feasible & finite
        merit = jnp.where(feasible, merit, jnp.inf)
        merit = jnp.where(feasible.any() | ~finite, merit, jnp.fmin(found.violation, jnp.inf))
        # A point gains this much in f by violating the constraints within the tolerance.
        gain = found.violation * jnp.abs(found.reported).sum(1)
        error = jnp.where(feasible, error + 2 * gain, 0)
    # Of the starts that reach the lowest value up to its error, prefer one that converged.
    lowest = merit <= merit.min() + error[jnp.argmin(merit)]
    preferred = lowest & (outcomes.status == Status.CONVERGED.value)
    index = jnp.argmin(jnp.where(preferred | ~preferred.any(), merit, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[index], outcomes)


def _piece_length(count: int, cores: int) -> int:
    even_share = math.ceil(count / (KERNEL_PIECES_PER_CORE * cores))
    # XLA would remove a loop over one start, and might then round differently.
    return min(max(even_share, 2), LARGEST_KERNEL_PIECE)


def _pool_piece_length(count: int, lanes: int) -> int:
    wanted = min(max(count // POOL_PIECES, SMALLEST_POOL_PIECE), STARTS_PER_LANE * lanes)
    # With more starts, pieces get both longer and more numerous.
    return min(max(math.ceil(count**0.5 / 2), wanted), count)


def _batch_kernel(problem: Problem, loop_for: LoopFor) -> Kernel | None:
    kernel = driver.as_kernel(problem, loop_for)
    return kernel if kernel is not None and kernel.suits_batch else None


def _in_one_kernel(kernel: Kernel, problem: Problem, starts: Vector) -> Outcome:
    return jax.vmap(lambda x0: kernel.call(dataclasses.replace(problem, x0=x0)))(starts)


def _on_devices(
    problem: Problem,
    loop_for: LoopFor,
    starts: Vector,
    lanes: int,
    bar: Bar | None,
    mesh: Mesh | AbstractMesh,
) -> Outcome:
    def on_device(problem: Problem, starts: Vector, given: jax.Array) -> Outcome:
        return pool.solve_in_lanes(problem, loop_for, starts, given, lanes, bar)

    # Each device needs the same number of starts, so copies of the last one make up the count.
    count, whole, by_start = len(starts[0]), PartitionSpec(), PartitionSpec(mesh.axis_names)
    if padding := -count % mesh.size:
        starts = _reshard(starts, mesh, whole)
        starts = blockwise(lambda block: jnp.concatenate([block, *[block[-1:]] * padding]), starts)
    starts, given = _reshard((starts, jnp.arange(count + padding) < count), mesh, by_start)
    specs = whole, by_start, by_start
    run = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=by_start, check_vma=False)
    outcomes = run(_reshard(problem, mesh, whole), starts, given)
    outcomes = _reshard(outcomes, mesh, whole) if padding else outcomes
    return jax.tree.map(lambda leaf: leaf[:count], outcomes)


def _reshard(tree: T, mesh: Mesh | AbstractMesh | None, spec: PartitionSpec) -> T:
    """The arrays, sharded by `spec`. JAX does this by itself, except along explicit axes."""
    if mesh is None or not mesh.explicit_axes:
        return tree
    return jax.reshard(tree, NamedSharding(mesh, spec))
