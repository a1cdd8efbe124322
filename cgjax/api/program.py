"""A traced function without its data: a program that compares by structure, and can be run."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import source_info_util


@dataclasses.dataclass(frozen=True)
class Fixed:
    """An operand that is part of the program."""

    key: Hashable
    value: Any = dataclasses.field(compare=False)


# An input or an earlier result by its index, or else entry k of the data as ~k.
Operand = int | Fixed


class Step(NamedTuple):
    """`run(*settings, *operands)` gives a list of results."""

    run: Callable[..., Sequence[Any]]
    settings: tuple[Any, ...]
    operands: tuple[Operand, ...]
    context: Any
    source: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Programs that are equal give equal results from equal data and inputs.

    Attributes:
        key: All that the results depend on, besides the data and the inputs.
        data_size: The number of entries in the data.
        rewritten: Whether anything was taken out of the jaxpr.
        has_rules: Whether it holds a custom rule that is not JAX's own.
        opaque: Whether it holds such a rule, or anything else that `key` cannot describe.
    """

    steps: tuple[Step, ...]
    outputs: tuple[Operand, ...]
    key: Hashable
    data_size: int
    rewritten: bool
    has_rules: bool
    opaque: bool

    def __call__(self, *data_and_inputs: Any) -> list[Any]:
        data, known = data_and_inputs[: self.data_size], list(data_and_inputs[self.data_size :])

        def fetch(operand: Operand) -> Any:
            if isinstance(operand, Fixed):
                return operand.value
            return known[operand] if operand >= 0 else data[~operand]

        for run, settings, operands, context, source in self.steps:
            # Errors and profiles then point at the user's own lines.
            names = source_info_util.current_name_stack() + source.name_stack
            with source_info_util.user_context(source.traceback, name_stack=names), context.manager:
                known += run(*settings, *map(fetch, operands))
        return list(map(fetch, self.outputs))

    @functools.cached_property
    def jitted(self) -> Callable[..., list[Any]]:
        """The program under `jit`, so that many calls of it are traced once."""
        return jax.jit(lambda *data_and_inputs: self(*data_and_inputs))

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and not self.opaque and self.key == other.key

    def __repr__(self) -> str:
        return f"Program({len(self.steps)} steps)"


def bind(primitive: Any, params: dict[str, Any], *operands: Any) -> Sequence[Any]:
    """Apply a primitive, as `jax.core.eval_jaxpr` does."""
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]
