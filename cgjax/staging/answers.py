"""Answers the requests of a stepped solve with the user's functions."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax

from cgjax.core.requests import Closure, Question, is_closure
from cgjax.staging import cache, checking
from cgjax.staging.traced import Lifted
from cgjax.stepped.routine import Answer
from cgjax.xla import effort


@dataclasses.dataclass(frozen=True, eq=False)
class InPython:
    """A function that JAX does not trace. `output` has the shapes and dtypes of its result."""

    function: Callable[..., Any]
    output: Any

    def __call__(self, *arguments: Any) -> Any:
        with checking.resumed(transfers=False):
            return self.function(*arguments)


def answer_to(functions: Sequence[Any], runs: int, question: Question) -> Answer:
    """The function that answers the question. `functions` has one for each remote's number.

    `runs` is about how often a typical solve asks it.
    """
    own: list[Any] = [functions[remote.number] for remote in question.remotes]  # type: ignore[index]
    if not all(isinstance(function, Lifted) for function in own):
        return lambda *operands: jax.tree.leaves(question.answer(own, operands))
    treedef: Any
    data, treedef = jax.tree.flatten(own)

    def on_data(data: list[Any], *operands: Any) -> list[Any]:
        answer = question.answer(treedef.unflatten(data), operands)
        places = {id(array): _Place(index) for index, array in enumerate(data)}
        results = jax.tree.leaves(answer, is_leaf=is_closure)
        return [_mapped(lambda v: places.get(id(v), v), result) for result in results]

    is_known = not any(function.program.opaque for function in own)
    options = effort.compiler_options(runs * sum(function.program.work for function in own))
    if any(function.program.is_unrolled for function in own):
        options |= effort.options_for_unrolled()
    key = question, treedef, tuple(options)
    compiled = cache.jitted(key if is_known else None, on_data, options)

    def with_data(array: Any) -> Any:
        return data[array.index] if isinstance(array, _Place) else array

    return lambda *operands: [_mapped(with_data, v) for v in compiled(data, *operands)]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Place:
    """Stands for one of the user's arrays in a closure, which a program would otherwise copy."""

    index: int


def _mapped(change: Callable[[Any], Any], result: Any) -> Any:
    """The result with its arrays changed, if it is a closure."""
    if not isinstance(result, Closure):
        return result
    return dataclasses.replace(result, arrays=list(map(change, result.arrays)))
