"""Functions traced once, with all the arrays they use made explicit.

Closed-over data then reaches the compiler as arguments rather than as constants, and implicit
differentiation sees closed-over parameters just as it sees `args`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cgjax.core.layout import ARRAY_TYPES, NUMBER_TYPES
from cgjax.core.vectors import PyTree


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays, which can pass through `jit` where its other leaves cannot."""

    treedef: Any
    others: tuple[Any, ...]  # None where an array was

    def fill(self, arrays: list[Any]) -> PyTree:
        """Put the arrays back."""
        source = iter(arrays)
        return self.treedef.unflatten([next(source) if v is None else v for v in self.others])


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace `leaf` as an array."""
    if isinstance(leaf, jax.Array):
        return True
    return isinstance(leaf, ARRAY_TYPES) and leaf.dtype.kind not in "OUSMm"


def is_array_or_number(leaf: Any) -> bool:
    """Whether `leaf` is an array or a Python number other than a flag."""
    return is_array(leaf) or type(leaf) in NUMBER_TYPES


def split(tree: PyTree, take: Callable[[Any], bool]) -> tuple[list[Any], Skeleton]:
    """Take the chosen leaves out of a tree."""
    leaves, treedef = jax.tree.flatten(tree)
    others = tuple(None if take(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, Skeleton(treedef, others)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A traced function; calling it with `arguments` gives `function(data, *arguments)`."""

    constants: list[Any]
    data: list[Any]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    output: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        inputs = jax.tree.leaves((self.constants, self.data, arguments))
        return self.output.unflatten(jax.core.eval_jaxpr(self.jaxpr, (), *inputs))


def stage(function: Callable[..., Any], data: list[Any], *arguments: Any) -> tuple[Staged, Any]:
    """Trace `function(data, *arguments)`. Also returns the types of its outputs."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(data, *arguments)
    with jax.ensure_compile_time_eval():
        constants = [jnp.asarray(constant) for constant in traced.consts]
    if constants:
        # A jaxpr may hold on to its constants, and JAX's caches to the jaxpr: make them inputs.
        evaluate = functools.partial(jax.core.eval_jaxpr, traced.jaxpr)
        traced = jax.make_jaxpr(evaluate)(constants, *jax.tree.leaves((data, arguments)))
    output: Any = jax.tree.structure(shapes)
    return Staged(constants, data, traced.jaxpr, output), output.unflatten(traced.out_avals)
