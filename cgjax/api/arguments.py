"""The forms in which `args` may be given to the user's functions.

They are given as they are. Only a function that fails on them, where it takes a number or a list
for an array or indexes a NumPy array by a traced one, is given JAX arrays in their place.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api.functions import Traced
from cgjax.core.layout import is_number_list
from cgjax.core.staging import is_array

LONG_LIST = 32
SMALL_INTEGER = 100  # as an array it may have 32 bits, and arithmetic on a larger one overflow


class Arguments(NamedTuple):
    """What the user's functions are given besides the unknowns."""

    args: tuple[Any, ...]
    rest: list[Any]  # the leaves of x0 that are not solved for


def trace(function: Callable[..., Any], given: Arguments, *inputs: Any) -> Traced:
    """Trace `function(arguments, *inputs)` with the first form of `given` that it accepts."""

    def as_given(*inputs: Any) -> Any:
        return function(given, *inputs)

    def eagerly(*inputs: Any) -> Any:
        # As under `jax.grad`, what does not depend on x can then decide a shape or an `if`.
        with jax.ensure_compile_time_eval():
            return function(given, *inputs)

    def converted(form: Arguments, chosen: tuple[bool, ...], *inputs: Any) -> Any:
        leaves, treedef = jax.tree.flatten(form)
        arrays = [jnp.asarray(v) if c else v for v, c in zip(leaves, chosen, strict=True)]
        return function(jax.tree.unflatten(treedef, arrays), *inputs)

    try:
        return Traced.of(as_given, *inputs)
    except Warning:
        raise
    except Exception as error:
        # A JAX array would hide an index that is out of range, by clamping it.
        forms = () if isinstance(error, LookupError) else _conversions(given)
        variants: list[Any] = [eagerly, *(functools.partial(converted, *form) for form in forms)]
        for variant in variants:
            with contextlib.suppress(Exception):
                return Traced.of(variant, *inputs)
        raise


def _conversions(given: Arguments) -> Iterator[tuple[Arguments, tuple[bool, ...]]]:
    """Each form with the leaves to make arrays of, from the least change to the greatest."""
    as_tables = given._replace(args=tuple(np.asarray(v) if _is_table(v) else v for v in given.args))
    forms = [given, as_tables] if any(map(_is_table, given.args)) else [given]
    seen = set()
    for numbers in ((), (float, complex), (float, complex, int)):
        for index, form in enumerate(forms):
            leaves = jax.tree.leaves(form)
            chosen = tuple(is_array(leaf) or _is_number(leaf, numbers) for leaf in leaves)
            if any(chosen) and (index, chosen) not in seen:
                seen.add((index, chosen))
                yield form, chosen


def _is_number(leaf: Any, kinds: tuple[type, ...]) -> bool:
    return type(leaf) in kinds and not (type(leaf) is int and abs(leaf) > SMALL_INTEGER)


def _is_table(node: Any) -> bool:
    numbers = jax.tree.leaves(node) if is_number_list(node) else ()
    return len(numbers) > LONG_LIST and any(isinstance(number, float) for number in numbers)
