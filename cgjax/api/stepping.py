"""`solver`: `minimize`, one step at a time."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api import checking, flax_support, migration, storage
from cgjax.api.manifold import check_start
from cgjax.api.preparing import check_keywords, prepare
from cgjax.api.presenting import Presenter
from cgjax.api.running import Prepared
from cgjax.core.checks import is_traced
from cgjax.core.iterate import Iterate
from cgjax.core.layout import Layout, read_start
from cgjax.core.problem import Outcome, Problem
from cgjax.core.result import History, Result
from cgjax.core.staging import Skeleton, is_array, split
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, choose
from cgjax.implicit.refusal import refuse_derivatives
from cgjax.solver import driver, loop, resuming
from cgjax.solver.parts import Parts
from cgjax.solver.state import State

SETTINGS_OF_SUCCESS = ("method", "tol", "bounds", "l1", "manifold", "options")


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
    reached: Outcome  # with true values where the loop's are estimates


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """Made by `solver`. Its methods work under `jit`, `vmap` and `scan`."""

    _fun: Callable[..., Any] | None
    _keywords: Mapping[str, Any]

    @checking.suspended
    def init(self, x0: PyTree, args: Any = ()) -> SolverState:
        """Evaluate the start. The steps from here solve the function as it is now."""
        tree, layout = read_start(x0, portable=True)
        start, skeleton = split(tree, is_array)
        start = jax.tree.map(jnp.copy, start)  # so that donating the state spares x0
        prepared = self._prepare(skeleton.fill(start), layout, args)
        check_start(prepared.problem.manifolds, tree)
        arrays = prepared.run(_take_steps, (), prepared.run(_blank, ()), 0)
        version = jnp.int32(storage.FORMAT_VERSION)
        state = SolverState(version, start, arrays, skeleton, prepared.presenter)
        _check(prepared, state)
        _remember(state, self._inputs(state, args), prepared)
        return state

    @checking.suspended
    def step(self, state: SolverState, args: Any = ()) -> SolverState:
        """Take one step, with the `args` given to `init`. An ended solve stays as it is."""
        version, arrays = storage.current(state.version, state.arrays)
        version, *start = map(jnp.asarray, (version, *state.start))
        state = dataclasses.replace(state, version=version, start=start, arrays=arrays)
        inputs = self._inputs(state, args)
        known = _recall(state, inputs)
        prepared = known or self._prepare(state.skeleton.fill(start), state.presenter.layout, args)
        presenter = dataclasses.replace(state.presenter, method=prepared.presenter.method)
        arrays = prepared.run(_take_steps, (), arrays, 1)
        state = dataclasses.replace(state, arrays=arrays, presenter=presenter)
        _check(prepared, state)
        if known is None:
            _remember(state, inputs, prepared)
        return state

    @checking.suspended
    def result(self, state: SolverState) -> Result:
        """The current iterate, with `Status.RUNNING`, or the result once the solve has ended."""
        storage.check_version(state.version)
        rest = state.presenter.layout.rest(state.skeleton.fill(state.start))
        return state.presenter.complete(_reached(self._rechecked(state)), rest)

    def _rechecked(self, state: SolverState) -> SolverState:
        """The state, shown as running if it succeeded under other settings than this solver's."""
        status = state.arrays["reached-status"]
        converged = jnp.equal(status, Status.CONVERGED.value)
        owner = _problems.get(id(state.version), ([None], None))[0][0]
        settings = {key: v for key, v in self._keywords.items() if key in SETTINGS_OF_SUCCESS}
        if owner is self or not (is_traced(converged) or converged.any()):
            return state
        arrays = storage.current(state.version, state.arrays)[1]
        by_probes = any("-probe-" in name for name in arrays)
        arrays = {name: jnp.asarray(arrays[name]) for name in arrays if "-iterate-" in name}
        lane, dtype = (0,) * converged.ndim, arrays["loop-iterate-value"].dtype
        x0 = state.skeleton.fill([jnp.asarray(leaf)[lane] for leaf in state.start])
        # The stored gradient is evidence enough, so any function of the same type will do.
        layout = state.presenter.layout
        prepared = prepare(lambda _: jnp.zeros((), dtype), x0, layout, (), **settings)
        outdated = prepared.run(_is_outdated, (), arrays, jnp.asarray(status))
        # A success by some `tol` says nothing about working precision.
        outdated |= prepared.problem.limits.tol is None and not by_probes
        status = jnp.where(converged & outdated, Status.RUNNING.value, status)
        return dataclasses.replace(state, arrays=state.arrays | {"reached-status": status})

    def _prepare(self, x0: PyTree, layout: Layout, args: Any) -> Prepared:
        return prepare(self._fun, x0, layout, args, **self._keywords).frozen()

    def _inputs(self, state: SolverState, args: Any) -> list[Any]:
        """All that a step's problem is made of, besides what the functions read."""
        leaves, treedef = jax.tree.flatten(args if isinstance(args, tuple) else (args,))
        return [self, treedef, *state.start, *leaves]


def solver(fun: Callable[..., Any] | None, **minimize_keywords: Any) -> Solver:
    """`minimize` in single steps, to inspect, checkpoint and resume exactly.

    `init` fixes the function: the steps that follow do not see later changes to what it reads. A
    step reads it anew only if given other `args`, or a state that was restored or transformed.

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
    if isinstance(minimize_keywords.get("bounds"), Iterator):  # it is read more than once
        minimize_keywords["bounds"] = list(minimize_keywords["bounds"])
    flax_support.register(SolverState, ("version", "start", "arrays"))
    return Solver(fun, minimize_keywords)


# A state holds arrays only, so its problem is kept here for as long as its `version` lives: each
# `init` makes a new one, and plain steps hand it on.
_problems: dict[int, tuple[list[Any], Prepared]] = {}


def _remember(state: SolverState, inputs: list[Any], prepared: Prepared) -> None:
    if not is_traced(state, inputs):
        if id(state.version) not in _problems:
            weakref.finalize(state.version, _problems.pop, id(state.version), None)
        _problems[id(state.version)] = inputs, prepared


def _recall(state: SolverState, inputs: list[Any]) -> Prepared | None:
    def same(old: Any, new: Any) -> bool:
        by_value = isinstance(old, (int, float, complex, str, np.generic, jax.tree_util.PyTreeDef))
        return old is new or (by_value and type(old) is type(new) and old == new)

    before, prepared = _problems.get(id(state.version), ([], None))
    return prepared if len(before) == len(inputs) and all(map(same, before, inputs)) else None


def _check(prepared: Prepared, state: SolverState) -> None:
    if checking.wants_finite():
        prepared.check(_reached(state))


def _reached(state: SolverState) -> Result:
    """The result, with arrays alone."""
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
    return present(reached)


def _is_outdated(problem: Problem, arrays: dict[str, jax.Array], status: jax.Array) -> jax.Array:
    blocks = range(len(problem.x0))
    x, g = (tuple(arrays[f"loop-iterate-{name}-{block}"] for block in blocks) for name in "xg")
    value, norm = arrays["loop-iterate-value"], arrays["loop-iterate-norm"]
    iterate = Iterate(x, g, value, norm, [], jnp.zeros_like(status, bool))
    check: Callable[..., jax.Array] = functools.partial(resuming.is_outdated, Parts.of(problem))
    for _ in range(status.ndim):  # a state that has come out of `vmap`
        check = jax.vmap(check)
    return check(iterate, status)


def _initial(problem: Problem) -> _Stored:
    parts = Parts.of(problem)
    state = loop.init(parts)
    return _Stored(state, loop.outcome(parts, state))


def _blank(problem: Problem) -> dict[str, jax.Array]:
    return storage.by_name(_initial(problem))


def _take_steps(
    problem: Problem, arrays: dict[str, jax.Array], steps: Scalar
) -> dict[str, jax.Array]:
    problem, arrays = refuse_derivatives((problem, arrays))
    like = jax.eval_shape(_blank, problem)
    arrays = migration.completed(arrays, like)
    storage.check_shapes(like, arrays)
    parts, before = Parts.of(problem), storage.fill(jax.eval_shape(_initial, problem), arrays)
    state = driver.take_steps(parts, resuming.resumed(parts, before.loop), steps)
    reached, passes = loop.with_true_values(parts, state, loop.outcome(parts, state))
    # An estimated step that fails the gate is about to be taken back.
    shown = {name: getattr(before.reached, name) for name in ("x", "value", "g", "aux")}
    reached = choose(passes, reached, reached._replace(**shown))
    return storage.by_name(_Stored(state._replace(nfev=reached.nfev, njev=reached.njev), reached))
