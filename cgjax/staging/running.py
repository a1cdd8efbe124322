"""Runs a function of a traced problem: stepped from Python in a plain call, or else under `jit`."""

import contextlib
import dataclasses
import functools
import operator
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from cgjax.core.checks import is_traced
from cgjax.core.observers import Bar
from cgjax.core.presenter import Presenter
from cgjax.core.problem import Problem, RootProblem
from cgjax.core.requests import Remote, Types
from cgjax.fitting.models import DenseGaussNewton
from cgjax.minimization.algorithm import Algorithm
from cgjax.staging import cache
from cgjax.staging.answers import InPython, answer_to
from cgjax.staging.callbacks import Errors
from cgjax.staging.errors import differentiating
from cgjax.staging.method_key import method_key
from cgjax.staging.program import Derivatives, Usage, separate
from cgjax.staging.traced import Lifted, Traced
from cgjax.stepped.placement import Placement
from cgjax.stepped.routine import Routine
from cgjax.xla import matmuls, one_kernel
from cgjax.xla.folding import hidden_until_run_time

P = TypeVar("P", Problem, RootProblem)

# A plain call is one that no transformation surrounds.
PLAIN = Usage(Derivatives.FIRST, arrays=True, numbers=True, callbacks=True)

# A piece of a typical solve runs about this often. Levenberg–Marquardt takes far fewer steps.
RUNS, RUNS_IN_DENSE_FIT = 1024, 16

# JAX keeps one trace of a solver for each shape and setting, and each has its routines.
_routines: weakref.WeakKeyDictionary[Any, dict[Placement, Routine]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Prepared(Generic[P]):
    """A problem whose functions are `Traced` or `InPython`, ready to run and to present."""

    problem: P
    algorithm: Algorithm | None  # It is None for the default root finder.
    presenter: Presenter
    rest: list[Any]  # These are the leaves of x0 that are not solved for.
    errors: Errors

    @functools.cached_property
    def data(self) -> list[Any]:
        """The problem's arrays other than the start, with all that its functions close over."""
        found = []
        for leaf in jax.tree.leaves(dataclasses.replace(self.problem, x0=())):
            if isinstance(leaf, Traced):
                found += separate(leaf.jaxpr, self._usage(leaf, PLAIN))[1]
            elif not isinstance(leaf, InPython):
                found.append(leaf)
        return found

    @functools.cached_property
    def calls_host(self) -> bool:
        """Whether any of the traced functions holds a host callback."""
        traced = (leaf for leaf in jax.tree.leaves(self.problem) if isinstance(leaf, Traced))
        return any(separate(f.jaxpr, self._usage(f, PLAIN))[0].has_callbacks for f in traced)

    def is_plain(self, *inputs: Any) -> bool:
        """Whether no transformation affects a call with these inputs."""
        return not (is_staging() or self._tracers(inputs))

    def frozen(self) -> "Prepared[P]":
        """The same, safe from later changes to the user's NumPy arrays."""
        return dataclasses.replace(self, problem=_map_traced(Traced.frozen, self.problem))

    def types(self, function: Callable[..., Any]) -> Any:
        """The shapes and dtypes of what `run` returns for a function without further inputs."""
        problem = _with_remotes(self.problem)[0]
        return jax.eval_shape(lambda: function(problem, self.algorithm))

    def run(
        self,
        function: Callable[..., Any],
        static: tuple[Hashable, ...],
        *inputs: Any,
        call: Callable[..., Any] = operator.call,
    ) -> Any:
        """`function(*static, problem, algorithm, *inputs)`.

        If the solve is not stepped, `call` takes the jitted function and its arguments, and may
        pass it further inputs.
        """
        data, staged, tracers = self.data, is_staging(), self._tracers(inputs)
        plain = self.errors.awaited = not (staged or tracers)
        usage = Usage(
            Derivatives.ANY if staged or _is_differentiated(tracers) else Derivatives.FIRST,
            arrays=True,
            numbers=not staged,  # An enclosing `jit` compiles anyway, and gains from constants.
            callbacks=plain,  # Only a plain call can wait until they have run.
        )
        with cache.registry() as register, differentiating(), matmuls.full_precision():
            problem = _map_traced(
                lambda traced: traced.lifted(self._usage(traced, usage), register), self.problem
            )
            if problem.settings.stepped:
                outputs = self._run_stepped(function, static, problem, inputs)
            else:
                problem = _never_folded(problem) if staged else problem
                jitted, leaves = self._jitted(function, static, problem, inputs)
                outputs = call(jitted, leaves, *inputs)
            # The device may read a NumPy array in place, and the caller may be about to change it.
            if plain and (
                self.calls_host or any(isinstance(v, np.ndarray) and v.ndim for v in data)
            ):
                jax.block_until_ready(outputs)
            if plain and self.calls_host:
                jax.effects_barrier()
        self.errors.raise_first()
        return outputs

    def _jitted(
        self, function: Callable[..., Any], static: Any, problem: P, inputs: Any
    ) -> tuple[cache.Jitted, list[Any]]:
        """The function under `jit`, which takes the problem's leaves first, and those leaves."""
        leaves, tree = jax.tree.flatten(problem)

        def on_leaves(leaves: list[Any], *inputs: Any) -> Any:
            return function(*static, jax.tree.unflatten(tree, leaves), self.algorithm, *inputs)

        programs = tuple(node.program for node in _nodes(problem) if isinstance(node, Lifted))
        method = method_key(self.algorithm, problem.space)
        shapes = tuple(map(np.shape, jax.tree.leaves(inputs)))
        key = function, static, tree, programs, method, shapes
        known = method is not None and not any(program.opaque for program in programs)
        return cache.jitted(key if known else None, on_leaves), leaves

    def _run_stepped(
        self, function: Callable[..., Any], static: Any, problem: P, inputs: Any
    ) -> Any:
        bar = Bar("steps") if problem.settings.progress else None
        problem, functions = _with_remotes(problem)
        jitted, leaves = self._jitted(function, static, problem, inputs)
        arrays: list[Any] = jax.tree.leaves((leaves, inputs))
        vectors = 0 if self.algorithm is None else self.algorithm.stored_vectors(problem.space.size)
        with one_kernel.for_pieces(arrays, vectors * problem.space.size):
            traced = jitted.trace(leaves, *inputs)

        placement = Placement.of([*arrays, *self.data])
        routines = _routines.setdefault(traced.jaxpr, {})
        is_dense = isinstance(getattr(self.algorithm, "model", None), DenseGaussNewton)
        runs = RUNS_IN_DENSE_FIT if is_dense else RUNS
        if placement not in routines:
            routines[placement] = Routine(traced.jaxpr, placement, runs)
        # The user's NumPy arrays go to the device once, and not at each request.
        functions = jax.tree.map(
            lambda v: v if callable(v) or isinstance(v, jax.Array) else jax.device_put(v), functions
        )
        answers = functools.partial(answer_to, functions, runs)
        report = None if bar is None else bar.show_on_host
        with contextlib.nullcontext() if bar is None else contextlib.closing(bar):
            results = routines[placement].run(arrays, answers, report)
        return traced.out_tree.unflatten(results)

    def _tracers(self, inputs: Any) -> list[Any]:
        return list(filter(is_traced, jax.tree.leaves((self.data, inputs, self.problem.x0))))

    def _usage(self, traced: Traced, usage: Usage) -> Usage:
        """The usage of one function, which needs its rules only if something differentiates it."""
        by_caller = usage.derivatives is Derivatives.ANY and traced is not self.problem.callback
        if any(traced is function for function in self.problem.differentiated()):
            twice = self.problem.settings.second_order
            return usage._replace(derivatives=Derivatives.ANY) if twice else usage
        if by_caller:
            return usage
        return usage._replace(derivatives=Derivatives.NONE)


def _map_traced(change: Callable[[Traced], Any], problem: P) -> P:
    return jax.tree.map(lambda v: change(v) if isinstance(v, Traced) else v, problem)


def _is_lifted(node: Any) -> bool:
    return isinstance(node, Lifted)


def _nodes(problem: P) -> list[Any]:
    return jax.tree.leaves(problem, is_leaf=_is_lifted)


def _with_remotes(problem: P) -> tuple[P, list[Any]]:
    """The problem with nothing of the user's but their manifolds, and their other functions."""
    functions: list[Any] = []

    def remote(node: Any) -> Any:
        if not callable(node):
            return node
        functions.append(node)
        output = node.output if isinstance(node, Lifted) else Types.of(node.output)
        return Remote(output, len(functions) - 1, in_python=isinstance(node, InPython))

    # The progress bar is left to the driver, so that it compiles nothing.
    kept: dict[str, Any] = {"settings": dataclasses.replace(problem.settings, progress=False)}
    if isinstance(problem, Problem):
        kept["manifolds"] = problem.manifolds
        problem = dataclasses.replace(problem, manifolds=None)  # type: ignore[call-arg]
    return dataclasses.replace(jax.tree.map(remote, problem, is_leaf=_is_lifted), **kept), functions


def _never_folded(problem: P) -> P:
    """The same problem, with one number that XLA cannot treat as a constant."""
    maxiter = hidden_until_run_time(problem.limits.maxiter)
    return dataclasses.replace(problem, limits=problem.limits._replace(maxiter=maxiter))


def is_outermost() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation surrounds the caller."""
    present = get_opaque_trace_state()
    with jax.core.eval_context():
        return present == get_opaque_trace_state()


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, rather than run."""
    return not is_outermost() and is_traced(_constant())


@jax.jit
def _constant() -> bool:
    return True


def _is_differentiated(tracers: list[Any]) -> bool:
    """Whether a derivative is being taken. Outside `jit`, JAX then calls a custom rule at once."""
    if not tracers:
        return False
    calls = []
    identity = jax.custom_jvp(lambda values: values)
    identity.defjvp(lambda primals, tangents: calls.append(True) or (primals[0], tangents[0]))  # type: ignore[func-returns-value]
    identity(tracers)
    return bool(calls)
