"""Inner products, norms and working precision of the unknowns."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core import manual_axes
from cgjax.core.vectors import (
    FULL_PRECISION,
    Scalar,
    Vector,
    blockwise,
    magnitudes,
    products,
    scale,
)
from cgjax.xla import sums as short_sums


class _Reduction(NamedTuple):
    """A sum or a maximum, as it is taken of two scalars, of a block, and across devices."""

    of_two: Callable[..., jax.Array]
    of_block: Callable[..., jax.Array]
    across_devices: Callable[..., jax.Array]


_SUM = _Reduction(jnp.add, jnp.sum, jax.lax.psum)
_MAX = _Reduction(jnp.maximum, functools.partial(jnp.max, initial=0), jax.lax.pmax)


@dataclasses.dataclass(frozen=True)
class Space:
    """Measures vectors of one layout, on one device or divided among several.

    Attributes:
        dtype: The type of every real scalar in the solver, which is at least float32.
        eps: The machine epsilon of the coarsest type among x and the function's value.
        size: The number of unknowns over all devices. A complex one counts once.
        split_axes: For each block, the `shard_map` axes that divide it among devices.
        separate_axes: The `shard_map` axes along which devices hold separate problems. Nothing
            is summed across them.
    """

    dtype: Any
    eps: float
    size: int
    split_axes: tuple[tuple[str, ...], ...]
    separate_axes: frozenset[str]

    @classmethod
    def of(
        cls, x: Vector, value_dtype: Any = None, separate_axes: frozenset[str] | None = None
    ) -> "Space":
        """The space of x. By default, every device is taken to have a problem of its own."""
        if separate_axes is None:
            separate_axes = frozenset().union(*map(manual_axes.varying, x))
        types = [jnp.finfo(block.dtype) for block in x]
        types += [] if value_dtype is None else [jnp.finfo(value_dtype)]
        widest = max((jnp.finfo(jnp.float32), *types), key=lambda info: info.bits)
        split = tuple(tuple(sorted(manual_axes.varying(block) - separate_axes)) for block in x)
        size = sum(
            block.size * math.prod(jax.lax.axis_size(axis) for axis in axes)
            for block, axes in zip(x, split, strict=True)
        )
        return cls(widest.dtype, max(float(info.eps) for info in types), size, split, separate_axes)

    @property
    def resolution(self) -> float:
        """The relative change of x that counts as rounding."""
        return max(4 * self.eps, 1e-12)

    def scalar(self, value: Any) -> Scalar:
        """`value` in the solver's scalar type."""
        return jnp.asarray(value, self.dtype)

    def reduce(self, sums: Sequence[Vector] = (), maxima: Sequence[Vector] = ()) -> list[Scalar]:
        """The sum of each vector in `sums`, then the largest entry of each vector in `maxima`.

        The entries of `maxima` must not be negative.
        """
        kinds = [_SUM] * len(sums) + [_MAX] * len(maxima)
        per_block = []
        for axes, *blocks in zip(self.split_axes, *sums, *maxima, strict=True):
            pairs = zip(kinds, blocks, strict=True)
            local = [(kind, kind.of_block(block.astype(self.dtype))) for kind, block in pairs]
            per_block.append([kind.across_devices(v, axes) if axes else v for kind, v in local])
        columns = zip(kinds, *per_block, strict=True)
        return [functools.reduce(kind.of_two, parts) for kind, *parts in columns]

    def dot(self, u: Vector, v: Vector) -> Scalar:
        """uᵀv."""
        return self.reduce([products(u, v)])[0]

    def max_norm(self, v: Vector) -> Scalar:
        """‖v‖∞."""
        return self.reduce(maxima=[magnitudes(v)])[0]

    def length(self, v: Vector) -> Scalar:
        """‖v‖₂, even where its square would overflow or underflow."""
        largest = self.max_norm(v)
        unit = jnp.where((largest > 0) & jnp.isfinite(1 / largest + largest), largest, 1)
        scaled = scale(1 / unit, v)
        # The reciprocal of a huge entry may be flushed to zero, and then `scaled` is zero too.
        return jnp.maximum(unit * jnp.sqrt(self.dot(scaled, scaled)), largest)

    def dots(self, rows: Vector, v: Vector) -> jax.Array:
        """The inner products of v with vectors stacked along a first axis."""
        parts = zip(blockwise(self._contract, rows, v), self.split_axes, strict=True)
        return functools.reduce(
            jnp.add, (jax.lax.psum(p, axes) if axes else p for p, axes in parts)
        )

    def _contract(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """Re Σ a·b̄ over the axes of b, which are all but the first of a."""
        a, b = (block.astype(self._widened(block.dtype)) for block in (a, b.conj()))
        if short_sums.suits(b):
            return short_sums.short_sum(a * b[None], range(1, a.ndim)).real
        # With explicit sharding, `tensordot` refuses to contract a sharded axis, but `sum` does it.
        if any(jax.typeof(b).sharding.spec):
            return jnp.sum(a * b[None], tuple(range(1, a.ndim))).real
        return jnp.tensordot(a, b, b.ndim, precision=FULL_PRECISION).real

    def _widened(self, dtype: Any) -> Any:
        """The solver's scalar type, or its complex counterpart if `dtype` is complex."""
        if jnp.issubdtype(dtype, jnp.complexfloating):
            return np.result_type(self.dtype, np.complex64)
        return self.dtype
