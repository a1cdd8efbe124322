"""Control flow that stays cheap under `vmap`.

There, `lax.cond` runs both branches for every lane, and `lax.while_loop` selects over its whole
carry on every pass. A predicate that is the same for all lanes avoids both.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from cgjax.core import manual_axes
from cgjax.core.vectors import Scalar

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(holds: Scalar) -> Scalar:
    """Whether it holds in any lane."""
    return holds


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, holds: Scalar) -> tuple[Scalar, bool]:
    return any_lane(holds.any()), False


@jax.custom_batching.custom_vmap
def own_lane(holds: Scalar) -> Scalar:
    """`holds`, for code that runs only if it holds in some lane: without lanes, a constant."""
    return jnp.ones_like(holds)


@own_lane.def_vmap
def _own_lane_batched(size: int, batched: Any, holds: Scalar) -> tuple[Scalar, bool]:
    return holds, True


@jax.custom_batching.custom_vmap
def in_every_lane(carry: T) -> T:
    """A loop's first carry, all of it batched: `vmap` then need not trace the body to find out."""
    return carry


@in_every_lane.def_vmap
def _in_every_lane_batched(size: int, batched: Any, carry: T) -> tuple[T, Any]:
    def spread(has_lanes: bool, leaf: jax.Array) -> jax.Array:
        return leaf if has_lanes else jax.lax.broadcast(leaf, (size,))

    carry = in_every_lane(jax.tree.map(spread, batched[0], carry))
    return carry, jax.tree.map(lambda _: True, carry)


def when(holds: Scalar, update: Callable[[Scalar], T], otherwise: T) -> T:
    """`update(holds)` if it holds in any lane. `update` must spare the lanes where it does not."""
    axes = manual_axes.varying(holds)
    return jax.lax.cond(
        any_lane(holds),
        lambda: manual_axes.vary(update(own_lane(holds)), axes),
        lambda: manual_axes.vary(otherwise, axes),
    )
