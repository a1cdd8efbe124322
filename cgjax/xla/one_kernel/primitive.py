"""The primitive that stands for a kernel until the device and the batch are known.

`lax.platform_dependent` could choose by device too, but it would trace both forms of every solve.
Here the form for other devices is traced only when it is needed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

Function = Callable[..., Sequence[Any]]
# For each enclosing `vmap`, from the innermost, this says which operands have its axis.
Batches = tuple[tuple[bool, ...], ...]

_kernel = Primitive("one_kernel")
_kernel.multiple_results = True


def call(jaxpr: ClosedJaxpr, original: Function, suits_batch: bool, operands: Any) -> Any:
    """Run `jaxpr` as one kernel on a CPU. Elsewhere run `original`, which does the same."""
    parameters = {"jaxpr": jaxpr, "original": original, "suits_batch": suits_batch}
    return _kernel.bind(*operands, **parameters, batches=())


def _in_lanes(*operands: Any, original: Function, batches: Batches, **_: Any) -> Any:
    for batched in batches:
        original = jax.vmap(original, tuple(0 if has_axis else None for has_axis in batched))
    return original(*operands)


def _as_kernel(*operands: Any, jaxpr: ClosedJaxpr, batches: Batches, **_: Any) -> Any:
    function = jaxpr_as_fun(jaxpr)
    for batched in batches:
        function = functools.partial(_in_turn, function, batched)
    return as_kernel(function, operands)


def as_kernel(function: Function, operands: Sequence[Any]) -> Any:
    """`function(*operands)` as one kernel, for a program that is sure to run on a CPU."""

    # XLA aborts the process if a kernel has a parameter that nothing in it reads, which its own
    # simplifications can bring about. So the kernel also returns an entry of each operand. The
    # barriers keep XLA from dropping those results, and from moving constants into the kernel.
    def one_kernel(given: list[Any]) -> Any:
        rest = iter(given)
        results = function(
            *(next(rest) if v.size else jnp.zeros(v.shape, v.dtype) for v in operands)
        )
        return results, [v.ravel()[0] for v in given]

    returned = jax.jit(one_kernel)(jax.lax.optimization_barrier([v for v in operands if v.size]))
    returned = set_xla_metadata(returned, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(returned)[0]


def _in_turn(function: Function, batched: tuple[bool, ...], *operands: Any) -> Any:
    """What `vmap` gives, from one call after another."""

    def one(rows: list[Any]) -> Any:
        own = iter(rows)
        pairs = zip(operands, batched, strict=True)
        return function(*(next(own) if has_axis else v for v, has_axis in pairs))

    return jax.lax.map(one, [v for v, has_axis in zip(operands, batched, strict=True) if has_axis])


@_kernel.def_abstract_eval
def _result_types(*operands: Any, jaxpr: ClosedJaxpr, batches: Batches, **_: Any) -> list[Any]:
    shapes, sizes = [operand.shape for operand in operands], []
    for batched in reversed(batches):
        sizes.append(shapes[batched.index(True)][0])
        shapes = [shape[has_axis:] for shape, has_axis in zip(shapes, batched, strict=True)]
    return [
        jax.core.ShapedArray((*sizes, *result.shape), result.dtype, weak_type=result.weak_type)
        for result in jaxpr.out_avals
    ]


def _batch(_: Any, operands: Sequence[Any], axes: Sequence[int | None], **parameters: Any) -> Any:
    batched = tuple(axis is not None for axis in axes)
    if not any(batched):
        results = _kernel.bind(*operands, **parameters)
        return results, [None] * len(results)
    pairs = zip(operands, axes, strict=True)
    operands = [v if axis is None else jnp.moveaxis(v, axis, 0) for v, axis in pairs]
    parameters["batches"] += (batched,)
    # A mesh of one device can still give the batch a sharded type, which a loop cannot run over.
    has_mesh = any(not jax.typeof(operand).sharding.mesh.empty for operand in operands)
    run = _kernel.bind if parameters["suits_batch"] and not has_mesh else _in_lanes
    results = run(*operands, **parameters)
    return results, [0] * len(results)


_kernel.def_impl(_in_lanes)
batching.fancy_primitive_batchers[_kernel] = _batch
mlir.register_lowering(_kernel, mlir.lower_fun(_in_lanes))
mlir.register_lowering(_kernel, mlir.lower_fun(_as_kernel), platform="cpu")
