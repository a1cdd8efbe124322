"""Runs a function of a traced problem, and compiles it only if no equal problem has been seen."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from cgjax.core.checks import is_traced
from cgjax.core.presenter import Presenter
from cgjax.core.problem import Problem, RootProblem
from cgjax.minimization.algorithm import Algorithm
from cgjax.staging import cache
from cgjax.staging.callbacks import Errors
from cgjax.staging.errors import differentiating
from cgjax.staging.method_key import method_key
from cgjax.staging.program import Derivatives, Usage, separate
from cgjax.staging.traced import Lifted, Traced
from cgjax.xla import matmuls
from cgjax.xla.folding import hidden_until_run_time

P = TypeVar("P", Problem, RootProblem)

# A plain call is one that no transformation surrounds.
PLAIN = Usage(Derivatives.FIRST, arrays=True, numbers=True, callbacks=True)


@dataclasses.dataclass(frozen=True)
class Prepared(Generic[P]):
    """A problem whose functions are each a `Traced`, with the means to run and present it."""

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
            is_function = isinstance(leaf, Traced)
            found += separate(leaf.jaxpr, self._usage(leaf, PLAIN))[1] if is_function else [leaf]
        return found

    def is_plain(self, *inputs: Any) -> bool:
        """Whether no transformation surrounds a call with these inputs."""
        return not (is_staging() or self._tracers(inputs))

    def frozen(self) -> "Prepared[P]":
        """The same, safe from later changes to the user's NumPy arrays."""
        return dataclasses.replace(self, problem=self._map(Traced.frozen))

    def run(
        self,
        function: Callable[..., Any],
        static: tuple[Hashable, ...],
        *inputs: Any,
        call: Callable[..., Any] = operator.call,
    ) -> Any:
        """`function(*static, problem, algorithm, *inputs)` under `jit`.

        `call` takes the jitted function and its arguments, and may pass it further inputs.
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
            problem = self._map(lambda traced: traced.lifted(self._usage(traced, usage), register))
            leaves, tree = jax.tree.flatten(_never_folded(problem) if staged else problem)

            def on_leaves(leaves: list[Any], *inputs: Any) -> Any:
                return function(*static, jax.tree.unflatten(tree, leaves), self.algorithm, *inputs)

            nodes = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Lifted))
            programs = tuple(node.program for node in nodes if isinstance(node, Lifted))
            method = method_key(self.algorithm, problem.space)
            shapes = tuple(map(np.shape, jax.tree.leaves(inputs)))
            key = function, static, tree, programs, method, shapes
            known = method is not None and not any(program.opaque for program in programs)
            with cache.jitted(key if known else None, on_leaves) as jitted:
                outputs = call(jitted, leaves, *inputs)
            # The device may read a NumPy array in place, and the caller may be about to change it.
            if plain and any(callable(v) or (isinstance(v, np.ndarray) and v.ndim) for v in data):
                jax.block_until_ready(outputs)
            if plain and any(map(callable, data)):
                jax.effects_barrier()
        self.errors.raise_first()
        return outputs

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

    def _map(self, change: Callable[[Traced], Any]) -> P:
        return jax.tree.map(lambda v: change(v) if isinstance(v, Traced) else v, self.problem)


def _never_folded(problem: P) -> P:
    """The same problem, with one number that XLA cannot treat as a constant."""
    maxiter = hidden_until_run_time(problem.limits.maxiter)
    return dataclasses.replace(problem, limits=problem.limits._replace(maxiter=maxiter))


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, rather than run."""
    return is_traced(_constant())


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
