"""Work that only some passes of a loop need."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from cgjax.core import manual_axes
from cgjax.core.vectors import Scalar, choose
from cgjax.xla import lanes
from cgjax.xla.in_place import apply_if
from cgjax.xla.kernels import handed_on, with_few_kernels

T = TypeVar("T")


def update_if(
    holds: Scalar,
    update: Callable[..., T],
    state: T,
    *operands: Any,
    in_place: bool = False,
    has_many_scalars: bool = False,
) -> T:
    """`update(state, *operands)` if the condition holds, and otherwise `state`.

    Under `vmap`, the update is computed for the whole batch if any solve needs it, and kept only
    for those that do. Pass `in_place` for a large state, which a conditional might copy. The update
    then also goes through `with_few_kernels`, so give it what it reads as `operands`. If the state
    `has_many_scalars`, a GPU hands them on together when there is no update.
    """
    # Inside `shard_map`, the result differs between devices wherever the condition does.
    axes = manual_axes.varying(holds)

    def updated(old: T) -> T:
        new = with_few_kernels(update, old, *operands) if in_place else update(old, *operands)
        return manual_axes.vary(choose(lanes.own_lane(holds), new, old), axes)

    needed, state = lanes.any_lane(holds), manual_axes.vary(state, axes)
    if in_place:
        return apply_if(manual_axes.vary(needed, axes), updated, state)
    return jax.lax.cond(
        needed, lambda: updated(state), lambda: handed_on(state) if has_many_scalars else state
    )
