"""Control flow that stays cheap under `vmap`.

There, `lax.cond` runs both branches for every lane, and `lax.while_loop` selects over its whole
carry on every pass. A predicate that is the same for all lanes avoids both.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(holds: jax.Array) -> jax.Array:
    """Whether it holds in any lane."""
    return holds


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, holds: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(holds.any()), False


@jax.custom_batching.custom_vmap
def own_lane(holds: jax.Array) -> jax.Array:
    """`holds`, for code that runs only if it holds in some lane: without lanes, a constant."""
    return jnp.ones_like(holds)


@own_lane.def_vmap
def _own_lane_batched(size: int, batched: Any, holds: jax.Array) -> tuple[jax.Array, bool]:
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
