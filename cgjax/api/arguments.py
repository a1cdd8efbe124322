"""The forms in which `args` may be given to the user's functions.

They are given as they are. Only a function that fails on them, where it takes a number or a list
for an array or indexes a NumPy array by a traced one, is given JAX arrays in their place.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.layout import is_number_list
from cgjax.core.staging import is_array

T = TypeVar("T")

LONG_LIST = 32
SMALL_INTEGER = 100  # as an array it may have 32 bits, and arithmetic on a larger one overflow


class Arguments(NamedTuple):
    """What the user's functions are given besides the unknowns."""

    args: tuple[Any, ...]
    rest: list[Any]  # the leaves of x0 that are not solved for


def attempt(trace: Callable[[Callable[[], Arguments]], T], given: Arguments) -> T:
    """`trace(read)` with the first form that it accepts. `read()` makes that form."""
    try:
        return trace(lambda: given)
    except (LookupError, Warning):  # JAX would clamp an index that is out of range
        raise
    except Exception:
        for read in _conversions(given):
            try:
                return trace(read)
            except Exception:
                continue
        raise


def _conversions(given: Arguments) -> Iterator[Callable[[], Arguments]]:
    """Those that differ from one another, from the least change to the greatest."""
    as_tables = given._replace(args=tuple(np.asarray(v) if _is_table(v) else v for v in given.args))
    forms = [given, as_tables] if any(map(_is_table, given.args)) else [given]
    seen = set()
    for numbers in ((), (float, complex), (float, complex, int)):
        for index, form in enumerate(forms):
            leaves = jax.tree.leaves(form)
            chosen = tuple(is_array(leaf) or _is_number(leaf, numbers) for leaf in leaves)
            if any(chosen) and (index, chosen) not in seen:
                seen.add((index, chosen))
                yield functools.partial(_converted, form, chosen)


def _converted(form: Arguments, chosen: tuple[bool, ...]) -> Arguments:
    leaves, treedef = jax.tree.flatten(form)
    pairs = zip(leaves, chosen, strict=True)
    return jax.tree.unflatten(treedef, [jnp.asarray(v) if convert else v for v, convert in pairs])


def _is_number(leaf: Any, kinds: tuple[type, ...]) -> bool:
    return type(leaf) in kinds and not (type(leaf) is int and abs(leaf) > SMALL_INTEGER)


def _is_table(node: Any) -> bool:
    numbers = jax.tree.leaves(node) if is_number_list(node) else ()
    return len(numbers) > LONG_LIST and any(isinstance(number, float) for number in numbers)
