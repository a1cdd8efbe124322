"""Work that only some passes need."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from cgjax.core import lanes, manual_axes
from cgjax.core.kernels import with_few_kernels
from cgjax.core.vectors import Scalar, choose

T = TypeVar("T")


def update_if(holds: Scalar, update: Callable[..., T], state: T, *operands: Any) -> T:
    """`update(state, *operands)` in the lanes where it holds, and elsewhere `state`.

    It is a loop of at most one pass, as XLA would copy all of the state through a conditional.
    """
    axes = manual_axes.varying(holds)

    def once(carry: tuple[Scalar, T]) -> tuple[Scalar, T]:
        new = choose(lanes.own_lane(holds), with_few_kernels(update, carry[1], *operands), carry[1])
        return manual_axes.vary((jnp.asarray(False), new), axes)

    first = manual_axes.vary((lanes.any_lane(holds), state), axes)
    return jax.lax.while_loop(lambda carry: carry[0], once, first)[1]
