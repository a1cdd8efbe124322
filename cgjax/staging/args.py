"""Traces a function on its `args`, and helps one that treats NumPy or Python values as JAX arrays.

The values are first passed as they are. If the function fails for want of an array, it is tried
again with values that can do more. No such retry rounds a value, and none converts a number or a
list that the function can do without. The exception is NumPy integers that JAX would wrap, which
always arrive as floats.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.checks import is_traced
from cgjax.core.integers import as_float_if_oversize, is_oversize
from cgjax.core.trees import is_array, is_number_list
from cgjax.staging.traced import Traced

# Only these errors can mean that a value lacks something that a JAX array has.
RETRIED = (TypeError, AttributeError, jax.errors.NonConcreteBooleanIndexError)
LONG_LIST = 32  # A list of more floats than this may be meant as an array.
SMALL_INTEGER = 100  # Arithmetic on a larger integer could overflow once that is an array.


class Arguments(NamedTuple):
    """What the user's functions are given besides the unknowns."""

    args: tuple[Any, ...]
    rest: list[Any]  # These are the leaves of x0 that are not solved for.


class TracerFriendly(np.ndarray):
    """A NumPy array that leaves to JAX only the operations that NumPy cannot do on a tracer."""

    @property
    def at(self) -> Any:
        """JAX's functional updates."""
        return jnp.asarray(np.asarray(self)).at


def _accepting_tracers(name: str) -> Callable[..., Any]:
    def method(self: TracerFriendly, *args: Any, **keywords: Any) -> Any:
        if is_traced(args, keywords):
            return getattr(jnp.asarray(np.asarray(self)), name)(*args, **keywords)
        return getattr(np.ndarray, name)(self, *args, **keywords)

    return method


for _name in ("__getitem__", "clip", "dot", "searchsorted", "take"):
    setattr(TracerFriendly, _name, _accepting_tracers(_name))


def trace(function: Callable[..., Any], given: Arguments, *inputs: Any) -> Traced:
    """Trace `function(arguments, *inputs)`, with `given` changed as little as it allows."""
    leaves, treedef = jax.tree.flatten(given)
    # JAX wraps a NumPy integer that is too large for it, and refuses a Python one.
    oversize = [leaf for leaf in leaves if is_oversize(leaf)]
    if all(type(leaf) is int for leaf in oversize):
        with contextlib.suppress(*(OverflowError,) if oversize else ()):
            return _trace(function, given, inputs)
    refusal = ValueError(
        "args, or x0 beside its unknowns, holds integers that are too large for JAX's int32, and "
        "that cannot be passed as floats. Subtract an offset, or turn on float64."
    )
    if any(
        np.any(abs(as_float_if_oversize(leaf)) >= 2**53)
        for leaf in oversize
        if type(leaf) is not int
    ):
        raise refusal
    try:
        return _trace(
            function, jax.tree.unflatten(treedef, map(as_float_if_oversize, leaves)), inputs
        )
    except (TypeError, IndexError) as error:
        raise refusal from error


def _trace(function: Callable[..., Any], given: Arguments, inputs: tuple[Any, ...]) -> Traced:
    try:
        return Traced.of(lambda *inputs: function(given, *inputs), *inputs)
    except RETRIED as error:
        first_error = error
    whole = set(map(id, filter(_is_table, given.args)))
    leaves, treedef = jax.tree.flatten(given, is_leaf=lambda node: id(node) in whole)

    def attempt(converted: set[int], eager: bool = False) -> Traced:
        def call(*inputs: Any) -> Any:
            values = [
                _as_array(v) if i in converted else _friendly(v) for i, v in enumerate(leaves)
            ]
            with jax.ensure_compile_time_eval() if eager else contextlib.nullcontext():
                return function(jax.tree.unflatten(treedef, values), *inputs)

        return Traced.of(call, *inputs)

    # These two attempts change the meaning of nothing, so any other error is the user's own. In
    # the second, as under `jax.grad`, what does not depend on x can decide a shape or an `if`.
    for eager in (False, True):
        with contextlib.suppress(*RETRIED):
            return attempt(set(), eager)

    converted: set[int] = set()
    for is_candidate in (_is_table, _is_float, _is_small_integer, _fits_jax_exactly):
        if not (candidates := {i for i, leaf in enumerate(leaves) if is_candidate(leaf)}):
            continue
        converted |= candidates
        try:
            traced = attempt(converted)
        except Exception:  # The conversion itself may have caused it.
            continue
        for index in sorted(converted):
            with contextlib.suppress(*RETRIED):
                traced = attempt(converted - {index})
                converted.remove(index)
        return traced
    raise first_error


def _friendly(leaf: Any) -> Any:
    return leaf.view(TracerFriendly) if type(leaf) is np.ndarray and is_array(leaf) else leaf


def _as_array(leaf: Any) -> Any:
    return jnp.asarray(leaf) if is_array(leaf) else _friendly(np.asarray(leaf))


def _is_table(node: Any) -> bool:
    numbers = jax.tree.leaves(node) if is_number_list(node) else ()
    return len(numbers) > LONG_LIST and any(isinstance(number, float) for number in numbers)


def _is_float(leaf: Any) -> bool:
    return type(leaf) in (float, complex)


def _is_small_integer(leaf: Any) -> bool:
    return type(leaf) is int and abs(leaf) <= SMALL_INTEGER


def _fits_jax_exactly(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array) or not is_array(leaf):
        return False
    return np.array_equal(leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)), leaf, True)
