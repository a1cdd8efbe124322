"""`multistart`."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding

from cgjax.api.minimize import check_keywords
from cgjax.arguments.manifold import check_start
from cgjax.arguments.problem import prepare_minimum
from cgjax.arguments.start import read_start
from cgjax.core.checks import check_count, is_traced
from cgjax.core.layout import Layout
from cgjax.core.presenter import Presenter
from cgjax.core.problem import Problem
from cgjax.core.result import Result
from cgjax.core.trees import is_array
from cgjax.core.vectors import PyTree, Vector
from cgjax.minimization import pool
from cgjax.minimization.algorithm import Algorithm
from cgjax.staging import checking

# By default, the solves in progress on one device hold this many numbers. That is as much as stays
# in the cache of a CPU, or as much as keeps an accelerator busy.
CPU_ENTRIES, ACCELERATOR_ENTRIES = 2**16, 2**26


class MultistartResult(NamedTuple):
    """What `multistart` returns.

    Attributes:
        best: The solve with the lowest finite value, whether or not it converged.
        all: Every solve, batched along a first axis like the starts.
    """

    best: Result
    all: Result


@checking.suspended
def multistart(
    fun: Callable[..., Any] | None,
    x0s: PyTree,
    args: Any = (),
    *,
    chunk_size: int | None = None,
    **minimize_keywords: Any,
) -> MultistartResult:
    """Minimise `fun` from many starts.

    Unlike `vmap` of `minimize`, it begins the next start as soon as a solve ends, so no time
    goes to finished solves. The starts are divided among the devices, which never wait for one
    another: those of the mesh that `x0s` is sharded over, or else all local ones.

    Args:
        fun: As in `minimize`.
        x0s: The starts, stacked along the first axis of every array.
        args: As in `minimize`; the same for all starts.
        chunk_size: The solves in progress on each device at one time, which bounds the working
            memory. None goes by the size of the problem.
        **minimize_keywords: Any keywords of `minimize`.

    Returns:
        A pair of `Result`s: `best`, and `all` with one entry for each start.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> wells = lambda x: (x**2 - 1) ** 2 + 0.1 * (x - 1) ** 2
        >>> print(cgjax.multistart(wells, jnp.array([-1.1, 1.2])).best.x.round(3))
        1.0
    """
    check_keywords("multistart", minimize_keywords)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, 1)
    is_array_list = type(x0s) is list and len(x0s) > 1 and all(is_array(v) and v.ndim for v in x0s)
    if is_array_list and len({v.shape for v in x0s}) == 1:
        raise ValueError(
            "x0s is a list of arrays of one shape, which may be the starts or the parts of a "
            "pytree. Pass jnp.stack(x0s) for the first, or a tuple for the second."
        )
    starts, stacked = read_start(x0s)
    lengths = {kind[0][:1] for kind in stacked.types if kind is not None}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "x0s must stack the starts along a first axis of the same length in every array; "
            f"its shapes are {[kind[0] for kind in stacked.types if kind is not None]}."
        )
    solved = [kind is not None for kind in stacked.types]
    leaves = jax.tree.leaves(starts)
    with _without_mesh():
        # Only the shape of one start matters here.
        one = stacked.treedef.unflatten(
            [
                jnp.zeros(v.shape[1:], v.dtype) if free else v
                for v, free in zip(leaves, solved, strict=True)
            ]
        )
        layout = Layout.of(one, solved, join=True)
        prepared = prepare_minimum(fun, one, layout, args, minimize_keywords)
    problem, presenter = prepared.problem, prepared.presenter
    check_start(problem.manifolds, starts, stacked=True)
    arrays = [v if free else None for v, free in zip(leaves, solved, strict=True)]

    mesh = _mesh(leaves[solved.index(True)], prepared.data())
    static = presenter.of_arrays(), chunk_size and int(chunk_size), mesh
    best, everything = prepared.run(_solve_all, static, arrays)
    checking.report_non_finite(problem.objective.evaluate, layout, everything)
    return MultistartResult(
        presenter.complete(best, prepared.rest), presenter.complete(everything, prepared.rest)
    )


def _solve_all(
    presenter: Presenter,
    lanes: int | None,
    mesh: Mesh | AbstractMesh | None,
    problem: Problem,
    algorithm: Algorithm,
    leaves: list[Any],
) -> tuple[Result, Result]:
    layout = presenter.layout
    starts: Vector = jax.vmap(lambda one: layout.pack(layout.treedef.unflatten(one)))(leaves)
    lanes = lanes or _default_lanes(problem.space.size, algorithm)
    best, everything = pool.solve_all(problem, algorithm, starts, lanes, mesh)
    return presenter.arrays(best), jax.vmap(presenter.arrays)(everything)


def _default_lanes(size: int, algorithm: Algorithm) -> int:
    per_lane = size * (8 + algorithm.descent.stored_vectors(size))
    budget = CPU_ENTRIES if jax.default_backend() == "cpu" else ACCELERATOR_ENTRIES
    return max(1, min(budget // per_lane, budget // 256))


def _without_mesh() -> contextlib.AbstractContextManager[Any]:
    """Hides the mesh of `jax.set_mesh` while `fun` is traced, as each solve runs on one device."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:
        return contextlib.nullcontext()
    try:
        return jax.set_mesh(None)
    except ValueError:  # Within a trace, only the abstract mesh can be changed.
        return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def _mesh(starts: jax.Array, others: list[Any]) -> Mesh | AbstractMesh | None:
    """The devices to divide the starts among, or None to leave them where they are."""
    if not is_traced(starts) and isinstance(starts.sharding, NamedSharding):
        return starts.sharding.mesh  # type: ignore[return-value]
    mesh = jax.typeof(starts).sharding.mesh
    if mesh.explicit_axes and not mesh.manual_axes:
        return mesh
    if not mesh.empty or not jax.sharding.get_abstract_mesh().empty:
        return None  # The caller has chosen a mesh, and places the arrays.
    arrays = (leaf for leaf in (starts, *others) if isinstance(leaf, jax.Array))
    if any(not is_traced(array) and array.committed for array in arrays):
        return None
    devices = jax.local_devices()
    return Mesh(np.array(devices), ("starts",)) if len(devices) > 1 else None
