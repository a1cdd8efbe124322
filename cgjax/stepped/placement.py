"""Keeps the arrays of a stepped solve on the devices of its inputs.

Within one program, XLA infers how a loop's state is sharded from its uses. A piece cannot see those
of the next piece, so it would copy a new state to every device. JAX would also compile a piece
again whenever the shardings of its inputs changed. So the shardings of the results are stated.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
from jax.sharding import NamedSharding, PartitionSpec, Sharding

# An array with more entries than this is never told to be copied to every device.
LARGEST_COPIED = 1024


class Placement(NamedTuple):
    """Where arrays belong.

    Attributes:
        everywhere: The sharding with a copy on each device, or None if no input has chosen any.
        divided: The shape and sharding of each input that is divided among devices.
    """

    everywhere: Sharding | None = None
    divided: tuple[tuple[tuple[int, ...], NamedSharding], ...] = ()

    @classmethod
    def of(cls, inputs: Iterable[Any]) -> "Placement":
        placed = [v for v in inputs if isinstance(v, jax.Array) and v.committed]
        named = [(v.shape, v.sharding) for v in placed if isinstance(v.sharding, NamedSharding)]
        if named:
            divided = dict.fromkeys(pair for pair in named if any(pair[1].spec))
            return cls(NamedSharding(named[0][1].mesh, PartitionSpec()), tuple(divided))
        on_one = (v.sharding for v in placed if v.sharding.num_devices == 1)
        return cls(next(on_one, None))

    def sharding_of(self, kind: Any) -> Sharding | None:
        """The sharding for an array of this type, or None to leave it to JAX.

        An array that ends in the axes of an input, as a stack of vectors does, is divided alike.
        """
        if self.everywhere is None or kind.sharding.mesh.explicit_axes:
            return None
        for shape, sharding in self.divided:
            if kind.shape[-len(shape) :] == shape:
                whole = [None] * (len(kind.shape) - len(shape))
                return sharding.update(spec=PartitionSpec(*whole, *sharding.spec))
        is_small = math.prod(kind.shape) <= LARGEST_COPIED
        return self.everywhere if is_small or self.everywhere.num_devices == 1 else None

    def put(self, arrays: list[Any]) -> list[jax.Array]:
        """The arrays on the devices. Those that have chosen theirs stay as they are."""
        is_free = [not (isinstance(v, jax.Array) and v.committed) for v in arrays]
        moved = iter(jax.device_put(list(itertools.compress(arrays, is_free)), self.everywhere))
        return [next(moved) if free else v for v, free in zip(arrays, is_free, strict=True)]
