"""The workaround "shared code": a piece that a program uses many times is compiled once.

XLA merges an operation with its neighbours and specialises it to their constants, so that each use
becomes different code. It compiles equal code only once, so barriers keep the piece apart:

    before:  2 * product(v + w)
    after:   2 * lax.optimization_barrier(product(lax.optimization_barrier(v + w)))
"""

from typing import TypeVar

import jax

from cgjax.xla import switches

T = TypeVar("T")


def kept_apart(tree: T) -> T:
    """The same arrays, whose origins XLA will not merge with their uses."""
    if not switches.is_on("shared code"):
        return tree
    return jax.tree.map(jax.lax.optimization_barrier, tree)
