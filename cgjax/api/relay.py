"""Lets one compiled solve call the host callbacks of whichever call is running it.

JAX compiles a callback into the program, so each new Python function would need a new program,
which would keep it alive. Here the program is given a number, and looks the function up.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

PRIMITIVES = ("pure_callback", "io_callback", "debug_callback")

_callbacks: dict[int, Callable[..., Any]] = {}
_numbers = itertools.count()


def forward(number: Any, *operands: Any) -> Any:
    """Call the function with this number, which `vmap` may have broadcast."""
    return _callbacks[np.asarray(number).flat[0]](*operands)


@contextlib.contextmanager
def registry() -> Iterator[Callable[[Callable[..., Any]], np.int32]]:
    """Gives a function that numbers callbacks. They can be called until the block ends."""
    own: list[int] = []

    def register(callback: Callable[..., Any]) -> np.int32:
        own.append(next(_numbers) % 2**31)
        _callbacks[own[-1]] = callback
        return np.int32(own[-1])

    try:
        yield register
    finally:
        for number in own:
            del _callbacks[number]
