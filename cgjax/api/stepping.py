"""`solver`: `minimize`, one step at a time."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api.minimize import check_keywords
from cgjax.arguments.constraints import read_statements
from cgjax.arguments.manifold import check_start
from cgjax.arguments.problem import prepare_minimum
from cgjax.arguments.start import read_start
from cgjax.checkpoints import migration, storage
from cgjax.core.checks import is_traced, refuse_derivatives
from cgjax.core.layout import Layout
from cgjax.core.objective import Iterate
from cgjax.core.presenter import Presenter
from cgjax.core.problem import ModelWork, Outcome, Problem
from cgjax.core.result import History, Result
from cgjax.core.status import Status
from cgjax.core.trees import Skeleton, is_array, split
from cgjax.core.vectors import PyTree, Scalar, Vector, choose
from cgjax.minimization import driver, loop
from cgjax.minimization.algorithm import Algorithm
from cgjax.minimization.parts import Parts
from cgjax.minimization.state import LoopState
from cgjax.staging import checking
from cgjax.staging.running import Prepared, is_outermost

SETTINGS_OF_SUCCESS = ("method", "tol", "bounds", "l1", "manifold", "options")
NO_DERIVATIVES = (
    "The steps of cgjax.solver cannot be differentiated. Differentiate cgjax.minimize, which "
    "can start from solver.result(state).x, and apply jax.lax.stop_gradient to the x0, args "
    "and closed-over values that the solver is given."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SolverState:
    """All that a solve needs to go on: a pytree of arrays, which `Solver.result` reads."""

    version: jax.Array
    start: list[jax.Array]  # These are the arrays of x0, and `skeleton` is the rest of it.
    arrays: dict[str, jax.Array]
    skeleton: Skeleton = dataclasses.field(metadata={"static": True})
    presenter: Presenter = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"SolverState(nit={self.arrays['reached-nit']})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_origin"}


class _Origin(NamedTuple):
    """The traced problem that a state came from, so that the next step need not trace again.

    It is an attribute of the state but not a field. So it lives exactly as long as the state, and
    is no part of a checkpoint.
    """

    inputs: list[Any]  # The solver comes first, and then all else that the problem was made of.
    prepared: Prepared[Problem]


class _Stored(NamedTuple):
    loop: LoopState
    reached: Outcome  # This has true values where those of the loop are estimates.
    stationarity: Vector  # This shows whether the settings have changed since.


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
        start = jax.tree.map(jnp.copy, start)  # The state can then be donated without harm to x0.
        prepared = self._prepare(skeleton.fill(start), layout, args)
        check_start(prepared.problem.manifolds, tree)
        arrays = prepared.run(_take_steps, (), prepared.run(_first_arrays, ()), 0)
        version = jnp.int32(storage.FORMAT_VERSION)
        state = SolverState(version, start, arrays, skeleton, prepared.presenter)
        return _finished(state, _Origin(self._inputs(start, args), prepared))

    @checking.suspended
    def step(self, state: SolverState, args: Any = ()) -> SolverState:
        """Take one step, with the `args` given to `init`. An ended solve stays as it is."""
        start = list(map(jnp.asarray, state.start))
        inputs, origin = self._inputs(start, args), getattr(state, "_origin", None)
        if origin is None or not _are_same(origin.inputs, inputs):
            x0 = state.skeleton.fill(start)
            origin = _Origin(inputs, self._prepare(x0, state.presenter.layout, args))
        prepared = origin.prepared
        version, arrays = storage.current(
            jnp.asarray(state.version),
            state.arrays,
            lambda: prepared.types(_first_arrays),
        )
        arrays = prepared.run(_take_steps, (), arrays, 1)
        presenter = dataclasses.replace(state.presenter, method=prepared.presenter.method)
        return _finished(SolverState(version, start, arrays, state.skeleton, presenter), origin)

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
        origin = getattr(state, "_origin", None)
        settings = {key: v for key, v in self._keywords.items() if key in SETTINGS_OF_SUCCESS}
        if (origin and origin.inputs[0] is self) or not (is_traced(converged) or converged.any()):
            return state
        arrays = migration.upgraded(state.arrays)
        by_probes = any("-survey-" in name for name in arrays)
        read = ("loop-iterate-", "stationarity-")
        arrays = {name: jnp.asarray(arrays[name]) for name in arrays if name.startswith(read)}
        lane, dtype = (0,) * converged.ndim, arrays["loop-iterate-value"].dtype
        x0 = state.skeleton.fill([jnp.asarray(leaf)[lane] for leaf in state.start])
        # Only the stored gradient is tested, so any function with the right dtype can stand in.
        layout = state.presenter.layout
        prepared = prepare_minimum(lambda _: jnp.zeros((), dtype), x0, layout, (), settings)
        outdated = prepared.run(_is_outdated, (), arrays, jnp.asarray(status))
        # A state without probes succeeded by some `tol`, which falls short of working precision.
        outdated |= prepared.problem.limits.tol is None and not by_probes
        status = jnp.where(converged & outdated, Status.RUNNING.value, status)
        return dataclasses.replace(state, arrays=state.arrays | {"reached-status": status})

    def _prepare(self, x0: PyTree, layout: Layout, args: Any) -> Prepared[Problem]:
        return prepare_minimum(self._fun, x0, layout, args, self._keywords).frozen()

    def _inputs(self, start: list[jax.Array], args: Any) -> list[Any]:
        """All that a step's problem is made of, besides what the functions read."""
        leaves, treedef = jax.tree.flatten(args if isinstance(args, tuple) else (args,))
        return [self, is_outermost(), treedef, *start, *leaves]


def solver(fun: Callable[..., Any] | None, **minimize_keywords: Any) -> Solver:
    """`minimize` in single steps, to inspect, checkpoint and resume exactly.

    `init` fixes the function: the steps that follow do not see later changes to what it reads. A
    step reads it anew only if given other `args`, or a state that was restored or transformed.

    Args:
        fun: As in `minimize`.
        **minimize_keywords: Any keywords of `minimize` but `progress`, `constraints` and
            `covariance`.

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
    check_keywords(solver, minimize_keywords)
    if minimize_keywords.get("progress") or (minimize_keywords.get("options") or {}).get("disp"):
        raise ValueError("solver has no progress bar, as the loop is yours. Wrap that in tqdm.")
    if minimize_keywords.get("covariance"):
        raise ValueError("solver() gives no covariance. Call cgjax.minimize from its result.")
    if read_statements(minimize_keywords.get("constraints")):
        raise ValueError(
            "solver() cannot honour constraints. Call cgjax.minimize, with a callback if need be."
        )
    if isinstance(minimize_keywords.get("bounds"), Iterator):  # It is read more than once.
        minimize_keywords["bounds"] = list(minimize_keywords["bounds"])
    storage.register_with_flax(SolverState, ("version", "start", "arrays"))
    return Solver(fun, minimize_keywords)


def _finished(state: SolverState, origin: _Origin) -> SolverState:
    """The state, checked for NaN if JAX was asked to, and with its origin unless that is traced."""
    if checking.wants_finite():
        evaluate = origin.prepared.problem.objective.evaluate
        checking.report_non_finite(evaluate, state.presenter.layout, _reached(state))
    if not is_traced(state, origin.inputs):
        object.__setattr__(state, "_origin", origin)
    return state


def _are_same(before: list[Any], now: list[Any]) -> bool:
    def same(old: Any, new: Any) -> bool:
        by_value = isinstance(old, (int, float, complex, str, np.generic, jax.tree_util.PyTreeDef))
        return old is new or (by_value and type(old) is type(new) and old == new)

    return len(before) == len(now) and all(map(same, before, now))


def _reached(state: SolverState) -> Result:
    """The result, with arrays alone."""
    presenter = state.presenter
    arrays = {name: jnp.asarray(leaf) for name, leaf in migration.upgraded(state.arrays).items()}
    blocks = (0,) * len(presenter.layout.blocks)
    aux = [0 for leaf in presenter.aux.others if leaf is None]
    history = History(0, 0, 0, 0) if "reached-history-fun" in arrays else None  # type: ignore[arg-type]
    work = ModelWork(0, 0) if "reached-work-models" in arrays else None  # type: ignore[arg-type]
    nrestart = 0 if "reached-nrestart" in arrays else None
    template = Outcome(blocks, 0, blocks, aux, 0, 0, 0, 0, history, work, None, nrestart)  # type: ignore[arg-type]
    reached = storage.fill({"reached": template}, arrays)["reached"]
    present = presenter.arrays
    for _ in range(reached.nit.ndim):  # A state from `vmap` has leading axes.
        present = jax.vmap(present)
    return present(reached)


def _is_outdated(
    problem: Problem, algorithm: Algorithm, arrays: dict[str, jax.Array], status: jax.Array
) -> jax.Array:
    blocks = range(len(problem.x0))
    x, g, stationarity = (
        tuple(arrays[f"{name}-{block}"] for block in blocks)
        for name in ("loop-iterate-x", "loop-iterate-g", "stationarity")
    )
    value, norm = arrays["loop-iterate-value"], arrays["loop-iterate-norm"]
    iterate = Iterate(x, g, value, norm, [], jnp.zeros_like(status, bool))
    check: Callable[..., jax.Array] = functools.partial(
        driver.is_outdated, Parts.of(problem, algorithm)
    )
    for _ in range(status.ndim):  # A state from `vmap` has leading axes.
        check = jax.vmap(check)
    return check(iterate, stationarity, status)


def _first_state(problem: Problem, algorithm: Algorithm) -> _Stored:
    parts = Parts.of(problem, algorithm)
    state = loop.init(parts)
    return _Stored(state, loop.outcome(parts, state), state.iterate.g)


def _first_arrays(problem: Problem, algorithm: Algorithm) -> dict[str, jax.Array]:
    return storage.by_name(_first_state(problem, algorithm))


def _take_steps(
    problem: Problem, algorithm: Algorithm, arrays: dict[str, jax.Array], steps: Scalar
) -> dict[str, jax.Array]:
    problem, arrays = refuse_derivatives((problem, arrays), NO_DERIVATIVES)
    template = jax.eval_shape(lambda: _first_state(problem, algorithm))
    parts, before = Parts.of(problem, algorithm), storage.fill_checked(template, arrays)
    state = driver.take_steps(parts, driver.resumed(parts, before.loop, before.stationarity), steps)
    reached, passes = loop.with_true_values(parts, state, loop.outcome(parts, state))
    # If the true value of an estimated iterate is too high, the loop will undo that step. Until
    # then, the user is shown the iterate before it.
    shown = {name: getattr(before.reached, name) for name in ("x", "value", "g", "aux")}
    reached = choose(passes, reached, reached._replace(**shown))
    state = state._replace(nfev=reached.nfev, njev=reached.njev)
    stationarity = parts.geometry.stationarity(state.iterate.x, state.iterate.g)
    return storage.by_name(_Stored(state, reached, stationarity))
