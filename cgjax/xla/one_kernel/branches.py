"""Lets a solver skip work inside a kernel, and nowhere else.

Between kernels a conditional costs more than the few operations that it saves, and on a GPU it
waits for the host. So the solvers compute both sides of most choices, and select. Inside one kernel
a conditional is a jump, and skipping the side that is rarely chosen halves the time of a pass.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from cgjax.xla import switches

T = TypeVar("T")

# These workarounds deal with the cost of separate kernels, so inside one they only add work.
NEEDLESS = ("few kernels", "shared lanes", "in-place updates")

_inside = contextvars.ContextVar("inside", default=False)


@contextlib.contextmanager
def inside_kernel() -> Iterator[None]:
    """Marks the code that is traced in this block as part of a kernel."""
    token = _inside.set(True)
    try:
        with switches.locally_without(*NEEDLESS):
            yield
    finally:
        _inside.reset(token)


def is_inside_kernel() -> bool:
    """Whether the code that is being traced is part of a kernel."""
    return _inside.get()


def if_needed(needed: jax.Array | bool, compute: Callable[[], T], stand_in: T) -> T:
    """`compute()`. Where that is not `needed`, the result may be `stand_in` instead.

    The caller must get the same outcome from either.
    """
    if not _inside.get():
        return compute()
    # XLA turns a conditional back into selects unless a branch holds something like this barrier.
    return jax.lax.cond(needed, lambda: jax.lax.optimization_barrier(compute()), lambda: stand_in)
