"""Solves in float64 within a program that JAX runs in float32, and leaves no trace of that.

`jax.enable_x64` holds for one thread and one block, but two things reach beyond it:

- A host callback may run on another thread, where JAX rounds its arrays. `call_on_host` therefore
  passes their bits. A function with a callback of its own is refused, and so solved in float32.
- JAX reuses its conversion of a NumPy array for as long as any trace holds it, even under the other
  setting, and then builds an invalid program. `traced_apart` keeps the two from sharing any.
"""

import contextlib
import contextvars
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_OWN_CALLBACK = "cgjax_call_on_host"
_is_widened = contextvars.ContextVar("is_widened", default=False)
# JAX keeps the trace of a jitted function, which need not be given copies again.
_copies: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


def is_widened() -> bool:
    """Whether float64 is on only because of `scope`."""
    return _is_widened.get()


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """JAX computes in float64 within this block."""
    token = _is_widened.set(is_widened() or jnp.result_type(float) != np.float64)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _is_widened.reset(token)


def warn_of_float32(name: str, cause: Exception, stacklevel: int) -> None:
    """Say that a function which fails in float64 has been solved in JAX's own precision."""
    warnings.warn(
        f"{name} does not work in float64, so cgjax solves in float32. Call "
        'jax.config.update("jax_enable_x64", True) first, or pass float32 data. '
        f"The cause: {cause}",
        stacklevel=stacklevel + 1,
    )


def traced_apart(trace: Callable[[], tuple[Any, T]]) -> tuple[Any, T]:
    """What `trace` returns, with a jaxpr first, whose NumPy arrays no other trace shares."""
    traced = trace()
    if not is_widened():
        return traced
    if not _take_copies(traced[0]):
        # A trace in float32 may have supplied those arrays, and one in float64 may keep them.
        jax.clear_caches()
        traced = trace()
        if not _take_copies(traced[0]):
            jax.clear_caches()
    for equation in (equation for inner in _nested(traced[0]) for equation in inner.eqns):
        is_callback = equation.primitive.name in ("pure_callback", "io_callback")
        if is_callback and _OWN_CALLBACK not in str(equation.source_info.name_stack):
            raise TypeError("A host callback keeps its types only if float64 is on globally.")
    return traced


def call_on_host(function: Callable[..., Any], types: Sequence[Any], *arrays: Any) -> list[Any]:
    """`jax.pure_callback` of a function of NumPy arrays, which keep all their bits."""
    dtypes = [array.dtype for array in arrays]

    def on_bits(*bits: Any) -> list[np.ndarray]:
        results = function(*map(_from_bits_on_host, bits, dtypes))
        return [
            v[..., None].view(np.uint32) if _is_wide(v.dtype) else v for v in map(np.array, results)
        ]

    bit_types = [jax.eval_shape(_to_bits, kind) for kind in types]
    given = list(map(_to_bits, arrays))
    with jax.named_scope(_OWN_CALLBACK):
        bits = jax.pure_callback(on_bits, bit_types, *given, vmap_method="sequential")
    return [_from_bits(own, kind.dtype) for own, kind in zip(bits, types, strict=True)]


def _nested(jaxpr: Any) -> Iterator[Any]:
    """The jaxpr and all those within it, each with its constants if it has any."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for value in jax.tree.leaves(list(equation.params.values())):
            if hasattr(value, "eqns"):
                yield from _nested(value)


def _take_copies(jaxpr: Any) -> bool:
    """Give the jaxpr copies of its NumPy arrays, and say whether that has freed them all."""
    originals = []
    for consts in (getattr(inner, "consts", []) for inner in _nested(jaxpr)):
        for index in range(len(consts)):
            if isinstance(consts[index], np.ndarray) and id(consts[index]) not in _copies:
                originals.append(weakref.ref(consts[index]))
                consts[index] = consts[index].copy()
                _copies[id(consts[index])] = consts[index]
    return all(original() is None for original in originals)


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.complex128, np.int64, np.uint64)


def _to_bits(array: jax.Array) -> jax.Array:
    """A wide array with a last axis of 32-bit words, and any other as it is."""
    return array[..., None].view(np.uint32) if _is_wide(array.dtype) else array


def _from_bits(bits: Any, dtype: Any) -> Any:
    return bits.view(dtype)[..., 0] if _is_wide(dtype) else bits


def _from_bits_on_host(bits: Any, dtype: Any) -> np.ndarray:
    return _from_bits(np.array(bits, order="C"), dtype)
