"""The workaround "shared lanes": control flow under `vmap` has one predicate for the whole batch.

A lane is one solve in a `vmap` batch. If each lane has its own predicate, `lax.cond` always runs
both branches, and `lax.while_loop` selects between the old and the new carry on every pass. A
predicate that is the same for all lanes avoids both:

    before:  lax.cond(holds, lambda: update(x), lambda: x)
    after:   lax.cond(any_lane(holds), lambda: jnp.where(own_lane(holds), update(x), x), lambda: x)

    before:  lax.while_loop(is_going, body, first)
    after:   lax.while_loop(lambda s: any_lane(is_going(s)), body, in_every_lane(first))

The second is right only if `body` leaves a lane that has ended as it is. With the switch off, each
"after" does what its "before" does, and JAX keeps the lanes apart.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from cgjax.xla import switches

T = TypeVar("T")


def any_lane(holds: jax.Array) -> jax.Array:
    """Whether the condition holds in any lane."""
    return _any_lane(holds) if switches.is_on("shared lanes") else holds


def own_lane(holds: jax.Array) -> jax.Array | bool:
    """Whether the condition holds in this lane, for code that runs only if `any_lane(holds)`.

    Outside `vmap` it is the constant True, so a select on it costs nothing.
    """
    return _own_lane(holds) if switches.is_on("shared lanes") else True


def in_every_lane(carry: T) -> T:
    """A loop's first carry, with every leaf batched.

    Otherwise `vmap` would trace the loop's body again and again to learn which leaves are batched.
    """
    return _in_every_lane(carry) if switches.is_on("shared lanes") else carry


# The rules below must not read the switch. JAX may apply them long after the trace, when the switch
# has changed, and `any_lane` and `own_lane` are right only if they agree. A rule calls its own
# function again so that an enclosing `vmap` is treated in the same way.


@jax.custom_batching.custom_vmap
def _any_lane(holds: jax.Array) -> jax.Array:
    return holds


@_any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, holds: jax.Array) -> tuple[jax.Array, bool]:
    return _any_lane(holds.any()), False


@jax.custom_batching.custom_vmap
def _own_lane(holds: jax.Array) -> jax.Array:
    return jnp.ones_like(holds)


@_own_lane.def_vmap
def _own_lane_batched(size: int, batched: Any, holds: jax.Array) -> tuple[jax.Array, bool]:
    return holds, True


@jax.custom_batching.custom_vmap
def _in_every_lane(carry: T) -> T:
    return carry


@_in_every_lane.def_vmap
def _in_every_lane_batched(size: int, batched: Any, carry: T) -> tuple[T, Any]:
    def spread(has_lanes: bool, leaf: jax.Array) -> jax.Array:
        return leaf if has_lanes else jax.lax.broadcast(leaf, (size,))

    carry = _in_every_lane(jax.tree.map(spread, batched[0], carry))
    return carry, jax.tree.map(lambda _: True, carry)
