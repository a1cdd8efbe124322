"""The workaround "in-place updates": a conditional update does not copy the state.

When conditionals are nested, as in a pass of the root finder, the XLA of JAX before 0.12.2 copies
large arrays that pass through them. It updates the carry of a loop in place, so each conditional
becomes a loop that runs at most once:

    before:  lax.cond(needed, update, lambda state: state, state)
    after:   lax.while_loop(lambda c: c[0], lambda c: (False, update(c[1])), (needed, state))[1]

JAX cannot differentiate the loop in reverse mode.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from cgjax.xla import switches

T = TypeVar("T")

# From this release on, `root` compiles to the same copies with loops as with conditionals.
CONDITIONALS_COPY = jax.__version_info__ < (0, 12, 2)


def apply_if(needed: jax.Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if it is needed, and otherwise `state`."""
    if not (CONDITIONALS_COPY and switches.is_on("in-place updates")):
        return jax.lax.cond(needed, lambda: update(state), lambda: state)
    # Inside `shard_map`, a plain False would not have the type of `needed`, as a carry must.
    again = jnp.zeros_like(needed)
    return jax.lax.while_loop(lambda c: c[0], lambda c: (again, update(c[1])), (needed, state))[1]
