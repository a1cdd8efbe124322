"""Runs compiled functions of a traced problem."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from cgjax.api import cache, checking, lifting, relay
from cgjax.api.callbacks import Errors
from cgjax.api.explaining import differentiating
from cgjax.api.functions import Lifted, Traced
from cgjax.api.lifting import Lift
from cgjax.api.method_key import method_key
from cgjax.api.presenting import Presenter
from cgjax.api.tracing import PLAIN
from cgjax.core.checks import is_traced
from cgjax.core.problem import Problem
from cgjax.core.result import Result
from cgjax.core.status import Status
from cgjax.methods import Method


@dataclasses.dataclass(frozen=True)
class Prepared:
    """A problem whose functions are each a `Traced`, with the means to run and present it."""

    problem: Problem
    method: Method
    presenter: Presenter
    rest: list[Any]
    errors: Errors

    def arrays(self) -> list[Any]:
        """The problem's arrays but for the start, with all that its functions close over."""
        return [
            value
            for leaf in jax.tree.leaves(dataclasses.replace(self.problem, x0=()))
            for value in (self._data(leaf) if isinstance(leaf, Traced) else [leaf])
        ]

    def frozen(self) -> "Prepared":
        """The same, safe from later changes to the user's NumPy arrays."""
        return dataclasses.replace(self, problem=_map_functions(Traced.frozen, self.problem))

    def run(
        self,
        function: Callable[..., Any],
        static: tuple[Hashable, ...],
        *inputs: Any,
        batched: bool = False,
    ) -> Any:
        """`function(*static, problem, *inputs)`, compiled once for each structure of the problem.

        `batched` says that `function` applies `vmap` to the problem's functions.
        """
        arrays, input_leaves = self.arrays(), jax.tree.leaves(inputs)
        staged = _is_staging()
        # A solution has no derivative in its start, so `vmap` over that alone needs no rules.
        varied = is_traced(arrays, input_leaves)
        plain = not (staged or varied or is_traced(self.problem.x0))
        lift = Lift(
            arrays=True,
            numbers=not staged,  # an enclosing `jit` compiles anyway, and gains from constants
            callbacks=plain,  # only a plain call can wait until they have run
            derivative_rules=not (staged or varied),
            batching_rules=plain and not batched,
        )
        with relay.registry() as register, differentiating():
            problem = _map_functions(
                lambda traced: traced.lifted(self._lift_for(traced, lift), register), self.problem
            )
            leaves, tree = jax.tree.flatten(problem)
            key = self._key(problem)
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in input_leaves)
            self.errors.awaited = plain
            outputs = cache.call(
                key and (function, static, key, shapes),
                lambda leaves, *inputs: function(
                    *static, jax.tree.unflatten(tree, leaves), *inputs
                ),
                leaves,
                *inputs,
            )
            calls_back = plain and any(map(callable, arrays))
            # The device may read a NumPy array in place, which the caller is about to change.
            if calls_back or (plain and any(_is_host_array(array) for array in arrays)):
                jax.block_until_ready(outputs)
            if calls_back:
                jax.effects_barrier()
        self.errors.raise_first()
        return outputs

    def check(self, result: Result) -> None:
        """Under `debug_nans` or `debug_infs`, let JAX find where the user's function made one.

        `result` holds arrays alone, and may be a batch.
        """
        if not checking.wants_finite() or is_traced(result):
            return
        faulty = np.asarray(result.status) == Status.NON_FINITE
        values = result.fun if self.problem.has_value else None
        for leaf in jax.tree.leaves((values, result.jac, result.aux)):
            if jax.dtypes.issubdtype(leaf.dtype, np.inexact):
                faulty |= ~np.isfinite(leaf).all(tuple(range(faulty.ndim, leaf.ndim)))
        layout = self.presenter.of_arrays().layout
        for lane in map(tuple, np.argwhere(faulty)):
            x = layout.pack([None if leaf is None else leaf[lane] for leaf in result.x])
            with checking.resumed(transfers=False):
                self.problem.objective.evaluate(x)

    def _data(self, traced: Traced) -> list[Any]:
        lift = self._lift_for(traced, PLAIN._replace(derivative_rules=True, batching_rules=True))
        return lifting.separate(traced.jaxpr, lift)[1]

    def _lift_for(self, traced: Traced, lift: Lift) -> Lift:
        objective = self.problem.objective
        differentiated = jax.tree.leaves(self.problem.manifolds)  # by the solve itself
        differentiated += [objective.value] if objective.joint is None else []
        if self.problem.settings.field and objective.forward:  # `root` with jac="forward"
            differentiated.append(objective.joint)
        if any(traced is function for function in differentiated):
            return lift._replace(derivative_rules=False, batching_rules=False)
        if traced is self.problem.callback:  # nothing differentiates it
            return lift._replace(derivative_rules=True)
        return lift

    def _key(self, lifted: Problem) -> Hashable | None:
        """All that the compiled code depends on, or None if that is not known."""
        bare = dataclasses.replace(lifted, parts=None)
        nodes = jax.tree.leaves(bare, is_leaf=lambda node: isinstance(node, Lifted))
        programs = tuple(node.program for node in nodes if isinstance(node, Lifted))
        method = method_key(self.method, lifted.parts, lifted.space)
        if method is None or any(program.opaque for program in programs):
            return None
        return programs, jax.tree.structure(bare), method


def _map_functions(function: Callable[[Traced], Any], problem: Problem) -> Problem:
    return jax.tree.map(lambda leaf: function(leaf) if isinstance(leaf, Traced) else leaf, problem)


def _is_host_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0


@jax.jit
def _constant() -> bool:
    return True


def _is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, rather than run."""
    return is_traced(_constant())
