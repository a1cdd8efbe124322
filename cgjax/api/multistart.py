"""`multistart`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding

from cgjax.api import findings
from cgjax.api.distinct import distinct
from cgjax.api.minimize import check_keywords
from cgjax.arguments.manifold import check_start
from cgjax.arguments.problem import prepare_minimum
from cgjax.arguments.start import read_start
from cgjax.constrained.loop import loop_for
from cgjax.core.checks import check_count, is_traced
from cgjax.core.layout import Layout
from cgjax.core.observers import Bar
from cgjax.core.presenter import Presenter
from cgjax.core.problem import Outcome, Problem
from cgjax.core.result import Result
from cgjax.core.space import Space
from cgjax.core.trees import is_array
from cgjax.core.vectors import PyTree, Vector
from cgjax.minimization import many_starts, pool
from cgjax.minimization.algorithm import Algorithm
from cgjax.staging import checking, threads
from cgjax.staging.running import Prepared
from cgjax.xla.one_kernel.limits import compiles_for_one_cpu


class MultistartResult(NamedTuple):
    """What `multistart` returns.

    Attributes:
        best: The solve with the lowest finite value, whether or not it converged. With
            `constraints` it is the lowest feasible one or, if there is none, the least violated.
        all: Every solve, batched along a first axis like the starts.
    """

    best: Result
    all: Result

    def distinct(
        self, key: Callable[[PyTree], PyTree] | None = None, tol: float = 1e-3
    ) -> tuple[Result, jax.Array]:
        """One success for each distinct minimum, lowest first, and how many starts reached each.

        A success reaches the same minimum as a lower one if no unknown differs by more than `tol`
        times its scale. That is how far the starts are spread in it, but at most max(|x|, 1). So
        equal values at different points are different minima, as are the points of a flat valley.

        Args:
            key: A function of x, written with `jax.numpy`, whose result is compared in place of x.
                Use it to group minima that are equal by symmetry: `jnp.abs` for signs, `jnp.sort`
                for permutations, or the sorted distances between atoms for rotations.
            tol: Raise it if the solves had a loose `tol` of their own.

        Returns:
            `(minima, counts)`, where `minima` is a batched `Result`. Failures are left out.
        """
        return distinct(self.all, key, tol)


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

    No time goes to solves that have ended, and the working memory is bounded. The starts are
    divided among the devices: those of the mesh that `x0s` is sharded over, or else all local ones.
    On one CPU they are divided among all the cores that the process may use, and Ctrl-C interrupts
    the call. That does not hold under `jit`, `vmap` or `grad`, where the call is one program.

    Args:
        fun: As in `minimize`.
        x0s: The starts, stacked along the first axis of every array.
        args: As in `minimize`; the same for all starts.
        chunk_size: The most solves in progress at one time on each device or core, which bounds
            the working memory. None goes by the size of the problem.
        **minimize_keywords: Any keywords of `minimize`.

    Returns:
        A pair of `Result`s: `best`, and `all` with one entry for each start.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> wells = lambda x: (x**2 - 1) ** 2 + 0.1 * (x - 1) ** 2
        >>> print(cgjax.multistart(wells, jnp.array([-1.1, 1.2])).best.x.round(3))
        1.0
    """
    check_keywords(multistart, minimize_keywords)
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
        prepared = prepare_minimum(
            fun, one, layout, args, minimize_keywords | {"many_starts": True}
        )
    problem, presenter = prepared.problem, prepared.presenter
    check_start(problem.manifolds, starts, stacked=True)
    arrays = [v if free else None for v, free in zip(leaves, solved, strict=True)]

    mesh = _mesh(leaves[solved.index(True)], prepared.data)
    lanes = int(chunk_size or pool.default_lanes(problem, prepared.algorithm))  # type: ignore[arg-type]
    if mesh is None and compiles_for_one_cpu() and prepared.is_plain(arrays):
        best, everything = _solve_on_cores(prepared, lanes, arrays, lengths.pop()[0])
    else:
        best, everything = prepared.run(_solve_all, (presenter.of_arrays(), lanes, mesh), arrays)
    checking.report_non_finite(problem.objective.evaluate, layout, everything)
    if problem.box is not None or problem.settings.covariance:
        best, everything = prepared.run(_with_findings, (presenter.of_arrays(),), best, everything)
    everything = dataclasses.replace(everything, _starts=arrays)
    return MultistartResult(
        presenter.complete(best, prepared.rest), presenter.complete(everything, prepared.rest)
    )


def _solve_all(
    presenter: Presenter,
    lanes: int,
    mesh: Mesh | AbstractMesh | None,
    problem: Problem,
    algorithm: Algorithm,
    leaves: list[Any],
) -> tuple[Result, Result]:
    starts = _packed(presenter.layout, leaves)
    best, everything = many_starts.solve_all(problem, loop_for(algorithm), starts, lanes, mesh)
    return presenter.arrays(best), jax.vmap(presenter.arrays)(everything)


def _with_findings(
    presenter: Presenter, problem: Problem, _: Algorithm, best: Result, everything: Result
) -> tuple[Result, Result]:
    add = functools.partial(findings.added, presenter, problem)
    return add(best), jax.vmap(add)(everything)


def _solve_on_cores(
    prepared: Prepared[Problem], lanes: int, leaves: list[Any], count: int
) -> tuple[Result, Result]:
    """What `_solve_all` returns, from pieces of the starts that threads solve side by side."""
    problem, presenter = prepared.problem, prepared.presenter.of_arrays()
    bar = Bar("starts", count) if problem.settings.progress else None
    # The user's host callbacks may not be safe to call from two threads. A large problem needs no
    # threads of ours, as XLA divides each of its operations among the cores.
    is_large = problem.space.size > pool.CPU_ENTRIES
    workers = 1 if is_large or prepared.calls_host else threads.available_cores()
    report = (lambda _: None) if bar is None else bar.add_on_host
    call = functools.partial(threads.in_pieces, count, workers, report)
    outcomes = prepared.run(_solve_piece, (presenter.layout, lanes, workers), leaves, call=call)
    if bar is not None:
        bar.close_on_host(count)
    return _best_and_all(presenter, problem.space, problem.has_value, outcomes)


def _solve_piece(
    layout: Layout,
    lanes: int,
    cores: int,
    problem: Problem,
    algorithm: Algorithm,
    leaves: list[Any],
    piece: jax.Array,
) -> Outcome:
    quiet = dataclasses.replace(problem.settings, progress=False)
    problem = dataclasses.replace(problem, settings=quiet)
    starts = _packed(layout, leaves)
    return many_starts.solve_piece(problem, loop_for(algorithm), starts, lanes, cores, piece)


@jax.jit(static_argnums=(0, 1, 2))
def _best_and_all(
    presenter: Presenter, space: Space, has_value: bool, outcomes: Outcome
) -> tuple[Result, Result]:
    best = many_starts.best_of(space, has_value, outcomes)
    return presenter.arrays(best), jax.vmap(presenter.arrays)(outcomes)


def _packed(layout: Layout, leaves: list[Any]) -> Vector:
    return jax.vmap(lambda one: layout.pack(layout.treedef.unflatten(one)))(leaves)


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
