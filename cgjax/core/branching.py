"""Work that only some passes of a loop need."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes
from cgjax.core.vectors import Scalar, choose
from cgjax.xla import lanes, switches
from cgjax.xla.kernels import with_few_kernels

T = TypeVar("T")


def update_if(
    holds: Scalar, update: Callable[..., T], state: T, *operands: Any, in_place: bool = False
) -> T:
    """`update(state, *operands)` if the condition holds, and otherwise `state`.

    Under `vmap`, the update is computed only if some solve of the batch needs it. Pass `in_place`
    for a large state, which a conditional would copy.
    """
    axes = manual_axes.varying(holds)

    def updated(old: T) -> T:
        new = with_few_kernels(update, old, *operands) if in_place else update(old, *operands)
        return manual_axes.vary(choose(lanes.own_lane(holds), new, old), axes)

    needed, state = lanes.any_lane(holds), manual_axes.vary(state, axes)
    if not (in_place and switches.is_on("in-place updates")):
        return jax.lax.cond(needed, lambda: updated(state), lambda: state)
    # XLA updates the state of a loop in place, so this is a loop of at most one pass.
    done = manual_axes.vary(jnp.asarray(False), axes)
    first = manual_axes.vary(needed, axes), state
    return jax.lax.while_loop(lambda carry: carry[0], lambda c: (done, updated(c[1])), first)[1]
