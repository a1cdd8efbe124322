"""A traced function in its two forms: as JAX traced it, and as the compiled solve is given it.

The second is a pytree whose leaves are the arrays that the function uses. Closed-over data then
reaches the compiler as arguments, and implicit differentiation sees it just as it sees `args`.
"""

import collections
import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from cgjax.core.checks import refuse_derivatives
from cgjax.core.requests import Types
from cgjax.staging import float64
from cgjax.staging.program import Derivatives, Program, Usage, separate
from cgjax.xla import matmuls
from cgjax.xla.kernels.rounds import variables


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """What a Python function did when it was called."""

    jaxpr: Any
    output: Any  # This is a pytree of shapes and dtypes.

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Traced":
        """Trace `function(*arguments)` now."""

        def trace() -> tuple[Any, Any]:
            # JAX keeps the trace of a function that it has seen, so it must be shown a new one.
            return jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*arguments)

        with matmuls.full_precision():
            return cls(*float64.traced_apart(trace))

    def __call__(self, *arguments: Any) -> Any:
        inputs = jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(self.jaxpr.jaxpr, self.jaxpr.consts, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.output), results)

    def reads_input(self) -> bool:
        """Whether the first result may depend on any argument."""
        jaxpr = self.jaxpr.jaxpr
        dependent = set(jaxpr.invars)
        for equation in jaxpr.eqns:
            if not dependent.isdisjoint(variables(equation.invars)):
                dependent.update(equation.outvars)
        return not dependent.isdisjoint(variables(jaxpr.outvars[:1]))

    def frozen(self) -> "Traced":
        """The same, with copies of the NumPy arrays, which could be changed in place."""
        return Traced(_with_copies(self.jaxpr), self.output)

    def without_references(self) -> "Traced":
        """The same, with the present values of the `jax.Ref`s, if it does not write to any."""
        consts = self.jaxpr.consts
        values = {i: v[...] for i, v in enumerate(consts) if isinstance(v, jax.Ref)}
        if not values or any(type(e).__name__ != "ReadEffect" for e in self.jaxpr.effects):
            return self

        def read_copies(*inputs: Any) -> Any:
            own = [jax.new_ref(values[i]) if i in values else v for i, v in enumerate(consts)]
            return jax.core.eval_jaxpr(self.jaxpr.jaxpr, own, *inputs)

        return Traced(Traced.of(read_copies, *self.jaxpr.in_avals).jaxpr, self.output)

    def lifted(self, usage: Usage, register: Callable[[Any], np.int32]) -> "Lifted":
        """Separate the program from its data. `register` gives each callback a number."""
        program, data = separate(self.jaxpr, usage)
        arrays: list[Any] = []
        numbers: dict[str, list[Any]] = collections.defaultdict(list)
        places: list[tuple[str | None, int]] = []
        for value in data:
            value = register(value) if callable(value) else value
            group = value.dtype.name if isinstance(value, np.generic) else None
            members = arrays if group is None else numbers[group]
            places.append((group, len(members)))
            members.append(value)
        packed = {group: np.array(members) for group, members in numbers.items()}
        return Lifted(arrays, packed, tuple(places), program, Types.of(self.output))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lifted:
    """A program with the data of one call. Numbers of one dtype are passed as one array."""

    arrays: list[Any]
    numbers: dict[str, Any]
    places: tuple[tuple[str | None, int], ...] = dataclasses.field(metadata={"static": True})
    program: Program = dataclasses.field(metadata={"static": True})
    output: Types = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        data = (
            self.arrays[index]
            if group is None
            else jax.lax.index_in_dim(self.numbers[group], index, keepdims=False)
            for group, index in self.places
        )
        operands = [*data, *jax.tree.leaves(arguments)]
        if self.program.has_rules and self.program.usage.derivatives is Derivatives.NONE:
            operands = refuse_derivatives(operands, "cgjax left out a rule that it needs: a bug.")
        return self.output.treedef.unflatten(self.program(*operands))


def _with_copies(value: Any) -> Any:
    """A jaxpr or an equation's parameter, with copies of the NumPy arrays at any depth within it.

    A part without any stays the same object, so that the caches still know it.
    """
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, ClosedJaxpr):
        jaxpr, consts = _equations_with_copies(value.jaxpr), _with_copies(tuple(value.consts))
        is_same = jaxpr is value.jaxpr and all(map(operator.is_, consts, value.consts))
        return value if is_same else ClosedJaxpr(jaxpr, list(consts))
    if isinstance(value, Jaxpr):
        return _equations_with_copies(value)
    if type(value) is tuple:
        members = tuple(map(_with_copies, value))
        return value if all(map(operator.is_, members, value)) else members
    return value


def _equations_with_copies(jaxpr: Any) -> Any:
    def copied(equation: Any) -> Any:
        params = {name: _with_copies(value) for name, value in equation.params.items()}
        is_same = all(map(operator.is_, params.values(), equation.params.values()))
        return equation if is_same else equation.replace(params=params)

    equations = list(map(copied, jaxpr.eqns))
    return jaxpr if all(map(operator.is_, equations, jaxpr.eqns)) else jaxpr.replace(eqns=equations)
