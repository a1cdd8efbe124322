"""`solver`: `minimize`, one step at a time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.api import storage
from cgjax.api.preparing import Prepared, check_keywords, prepare
from cgjax.api.presenting import Presenter
from cgjax.core import observers
from cgjax.core.layout import read_start
from cgjax.core.problem import Outcome, Problem
from cgjax.core.result import History, Result
from cgjax.core.staging import Skeleton, is_array, split
from cgjax.core.vectors import PyTree, Scalar
from cgjax.engine import driver, loop
from cgjax.engine.state import State


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SolverState:
    """All that a solve needs to go on: a pytree of arrays, which `Solver.result` reads."""

    version: jax.Array
    start: list[jax.Array]  # the arrays of x0
    arrays: dict[str, jax.Array]
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})  # the rest of x0
    presenter: Presenter = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"SolverState(nit={self.arrays['reached-nit']})"


class _Stored(NamedTuple):
    loop: State
    reached: Outcome  # with true values where the loop's are interpolated


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """Made by `solver`. Its methods work under `jit`, `vmap` and `scan`."""

    _fun: Callable[..., Any] | None
    _keywords: Mapping[str, Any]

    def init(self, x0: PyTree, args: Any = ()) -> SolverState:
        """Evaluate the start."""
        tree, layout = read_start(x0, portable=True)
        prepared = prepare(self._fun, tree, layout, args, **self._keywords)
        start, skeleton = split(tree, is_array)
        start = jax.tree.map(jnp.copy, start)  # so that donating the state spares x0
        arrays = _advance(prepared, prepared.run(_blank, ()), 0)
        version = jnp.int32(storage.FORMAT_VERSION)
        return SolverState(version, start, arrays, skeleton, prepared.presenter)

    def step(self, state: SolverState, args: Any = ()) -> SolverState:
        """Take one step, with the `args` given to `init`. An ended solve stays as it is."""
        storage.check_version(state.version)
        tree = state.skeleton.fill([jnp.asarray(leaf) for leaf in state.start])
        prepared = prepare(self._fun, tree, state.presenter.layout, args, **self._keywords)
        return dataclasses.replace(state, arrays=_advance(prepared, state.arrays, 1))

    def result(self, state: SolverState) -> Result:
        """The current iterate, with `Status.RUNNING`, or the result once the solve has ended."""
        storage.check_version(state.version)
        presenter = state.presenter
        arrays = {name: jnp.asarray(leaf) for name, leaf in state.arrays.items()}
        blocks = (0,) * len(presenter.layout.blocks)
        aux = [0 for leaf in presenter.aux.others if leaf is None]
        history = History(0, 0, 0) if "reached-history-fun" in arrays else None  # type: ignore[arg-type]
        template = Outcome(blocks, 0, blocks, aux, 0, 0, 0, 0, history)  # type: ignore[arg-type]
        reached = storage.fill({"reached": template}, arrays)["reached"]
        present = presenter.arrays
        for _ in range(reached.nit.ndim):  # a state that has come out of `vmap`
            present = jax.vmap(present)
        rest = presenter.layout.rest(state.skeleton.fill(state.start))
        return presenter.complete(present(reached), rest)


def solver(fun: Callable[..., Any] | None, **minimize_keywords: Any) -> Solver:
    """`minimize` in single steps, to inspect, checkpoint and resume exactly.

    Args:
        fun: As in `minimize`.
        **minimize_keywords: Any keywords of `minimize` but `progress`, as the loop is yours.

    Returns:
        An object with `init(x0, args)`, `step(state, args)` and `result(state)`.

    Examples:
        >>> import cgjax
        >>> solver = cgjax.solver(lambda x: (x - 2) ** 4, tol=1e-3)
        >>> state = solver.init(0.0)
        >>> while solver.result(state).status == cgjax.Status.RUNNING:
        ...     state = solver.step(state)
        >>> bool(solver.result(state).success)
        True
    """
    check_keywords("solver", minimize_keywords)
    if minimize_keywords.get("progress") or (minimize_keywords.get("options") or {}).get("disp"):
        raise ValueError("solver has no progress bar, as the loop is yours. Wrap that in tqdm.")
    return Solver(fun, minimize_keywords)


def _advance(prepared: Prepared, arrays: dict[str, jax.Array], steps: int) -> dict[str, jax.Array]:
    return prepared.run(_take_steps, (), arrays, steps)


def _initial(problem: Problem) -> _Stored:
    state = loop.init(problem)
    return _Stored(state, loop.outcome(problem, state))


def _blank(problem: Problem) -> dict[str, jax.Array]:
    return storage.by_name(_initial(problem))


def _take_steps(
    problem: Problem, arrays: dict[str, jax.Array], steps: Scalar
) -> dict[str, jax.Array]:
    storage.check_shapes(jax.eval_shape(_blank, problem), arrays)
    state = storage.fill(jax.eval_shape(_initial, problem), arrays).loop
    state = driver.take_steps(problem, state, steps)
    reached = observers.with_true_values(
        problem, loop.outcome(problem, state), state.position.estimated
    )
    return storage.by_name(_Stored(state._replace(nfev=reached.nfev, njev=reached.njev), reached))
