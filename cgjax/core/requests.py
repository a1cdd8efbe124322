"""How a solver asks for the user's functions without holding them.

In a plain call the solver is traced with a `Remote` in place of each function of the user's. A call
of one leaves a *request* in the trace, which the stepped driver answers when the solve runs. So one
trace serves all objectives.

JAX cannot differentiate a request. Code that differentiates the user's function is therefore called
through `request`, which hands the whole of it to the driver. Under `jit` there are no remotes, and
`request` is an ordinary call.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive

from cgjax.core.trees import is_array
from cgjax.core.vectors import Operator, PyTree, Scalar, Vector

T = TypeVar("T")

REQUEST = Primitive("request")
REQUEST.multiple_results = True
REQUEST.def_abstract_eval(lambda *operands, question, types: types)
REPORT = Primitive("report")
REPORT.def_abstract_eval(lambda is_going, *numbers: is_going)


class Types(NamedTuple):
    """The structure, shapes and dtypes of a pytree, in a form that can be hashed."""

    treedef: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, shapes: PyTree) -> "Types":
        leaves, treedef = jax.tree.flatten(shapes)
        return cls(treedef, tuple(leaves))

    def zeros(self, *_: Any) -> PyTree:
        """Zeros of these types. It ignores its arguments, so it can stand in for any function."""
        return self.treedef.unflatten(map(jnp.zeros_like, self.leaves))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Remote:
    """A function that the driver holds.

    Attributes:
        output: The types of its result.
        number: Its place among the driver's functions, or None if an earlier request returned it.
        in_python: Whether it is plain Python, which cannot be compiled with other code.
        handle: If a request returned it, the variable in which the driver keeps it.
    """

    output: Types = dataclasses.field(metadata={"static": True})
    number: int | None = dataclasses.field(default=None, metadata={"static": True})
    in_python: bool = dataclasses.field(default=False, metadata={"static": True})
    handle: jax.Array | None = None

    def __call__(self, *arguments: Any) -> Any:
        return _ask(_call, (self, *arguments))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A function with the arrays that it closes over, so that it can leave a compiled program."""

    arrays: list[Any]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    output: Types = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, operator: Operator, like: Vector) -> "Closure":
        closed, shapes = jax.make_jaxpr(lambda v: operator(v), return_shape=True)(like)
        variables = closed.jaxpr.constvars, closed.jaxpr.invars
        opened = Jaxpr(
            [],
            [v for group in variables for v in group],
            closed.jaxpr.outvars,
            closed.jaxpr.eqns,
            closed.effects,
            closed.jaxpr.debug_info.with_unknown_names(),
        )
        return cls(list(closed.consts), opened, Types.of(shapes))

    def __call__(self, v: Vector) -> Vector:
        results = jax.core.eval_jaxpr(self.jaxpr, [], *self.arrays, *jax.tree.leaves(v))
        return self.output.treedef.unflatten(results)


@dataclasses.dataclass(frozen=True)
class Question:
    """What a request asks for: a call of `function`. Equal questions have equal answers.

    Attributes:
        treedef: The structure of the arguments, with each remote as a leaf.
        fixed: For each leaf, None if it is an operand of the request, and otherwise its value.
    """

    function: Callable[..., Any]
    treedef: Any
    fixed: tuple[Any, ...]

    @property
    def remotes(self) -> list[Remote]:
        """The driver's own functions among the arguments."""
        return list(filter(is_remote, self.fixed))

    def answer(self, functions: Iterable[Any], operands: Iterable[Any]) -> Any:
        """Make the call, with these functions in place of the `remotes`."""
        functions, operands = iter(functions), iter(operands)
        leaves = [
            next(operands) if v is None else next(functions) if is_remote(v) else v
            for v in self.fixed
        ]
        return self.function(*self.treedef.unflatten(leaves))


def request(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, as one request if all functions among the arguments are remote.

    `function` must be defined at the top of a module, as it is part of a cache's key.
    """
    return _ask(function, arguments) if _are_remote(arguments) else function(*arguments)


def request_operators(
    function: Callable[..., tuple[T, Sequence[Operator]]], x: Vector, *arguments: Any
) -> tuple[T, Sequence[Operator]]:
    """`request` of a `function(x, *arguments)` that returns a value and linear operators.

    The first operator takes vectors like x, and each further one the results of the one before it.
    The driver keeps them, so that a product does not evaluate the user's function again.
    """
    if not _are_remote(arguments):
        return function(x, *arguments)
    return _ask(_with_closures, (jax.tree_util.Partial(function), x, *arguments))


def reported(is_going: Scalar, *numbers: Scalar) -> Scalar:
    """The test of a stepped loop, unchanged. The driver may show the numbers as its progress."""
    return REPORT.bind(is_going, *numbers)


def is_remote(node: Any) -> bool:
    """Whether the node of a pytree is a `Remote`."""
    return isinstance(node, Remote)


def is_closure(node: Any) -> bool:
    """Whether the node of a pytree is a `Closure`."""
    return isinstance(node, Closure)


def _are_remote(arguments: tuple[Any, ...]) -> bool:
    functions: list[Any] = list(filter(callable, jax.tree.leaves(arguments, is_leaf=is_remote)))
    return bool(functions) and all(is_remote(f) and not f.in_python for f in functions)


def _call(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)


def _with_closures(function: Callable[..., Any], x: Vector, *arguments: Any) -> Any:
    value, operators = function(x, *arguments)
    closures: list[Closure] = []
    for operator in operators:
        closures.append(Closure.of(operator, closures[-1].output.zeros() if closures else x))
    return value, closures


def _ask(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    leaves, treedef = jax.tree.flatten(arguments, is_leaf=is_remote)
    is_operand = [is_array(v) or (is_remote(v) and v.number is None) for v in leaves]
    operands = [v for v, varies in zip(leaves, is_operand, strict=True) if varies]
    fixed = tuple(None if varies else v for v, varies in zip(leaves, is_operand, strict=True))
    question = Question(function, treedef, fixed)
    blank = functools.partial(_blank_answer, question)
    closed, shapes = jax.make_jaxpr(blank, return_shape=True)(operands)
    types = tuple(closed.out_avals)
    results = REQUEST.bind(*jax.tree.leaves(operands), question=question, types=types)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _blank_answer(question: Question, operands: list[Any]) -> Any:
    """An answer of the right types, in which each closure has become a remote with a handle."""
    functions = [remote.output.zeros for remote in question.remotes]
    answer = question.answer(functions, [v.output.zeros if is_remote(v) else v for v in operands])
    return jax.tree.map(
        lambda v: Remote(v.output, handle=jnp.int32(0)) if is_closure(v) else v,
        answer,
        is_leaf=is_closure,
    )
