"""The workaround "one kernel": on a CPU, a small solve is compiled into one native function.

XLA otherwise runs a loop by dispatching each of its operations in turn, which costs more than a
small operation does. A call that carries two attributes is compiled whole, loops included:

    before:  solve(x0)
    after:   set_xla_metadata(jit(solve)(x0), xla_cpu_small_call="true", inlineable="false")

    before:  vmap(solve)(starts)
    after:   the same call around lax.map(solve, starts)

The solves of a batch then run one after another, so each stays in the cache and ends when it is
done. The attributes are undocumented. A compiler that ignores them gives the same results slowly.

Start reading at `trace`, below. `limits.py` says which programs suit one kernel, `rewriting.py`
replaces operations that it cannot hold, and `primitive.py` makes the call. `branches.py` lets a
solver skip work inside the kernel, where a branch costs next to nothing.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from cgjax.xla import matmuls, switches
from cgjax.xla.one_kernel import branches, limits, primitive, rewriting


class Kernel(NamedTuple):
    """A function that runs as one kernel on a CPU, and as it was written on other devices.

    Attributes:
        call: The function. Its arguments must have the types of those that it was traced for.
        suits_batch: Whether it is still one kernel under `vmap`.
    """

    call: Callable[..., Any]
    suits_batch: bool


def trace(function: Callable[[Any], Any], sample: Callable[[Any], Any], data: Any) -> Kernel | None:
    """`function` as a kernel for pytrees of arrays like `data`, or None if it does not suit one.

    `function` is traced again if another device needs it, so it must close over no data. `data`
    must not be differentiated. `sample` is the part of the work that is most likely not to suit. It
    is examined first, so that a whole solve is seldom traced in vain.
    """
    leaves, treedef = jax.tree.flatten(data)
    if not (switches.is_on("one kernel") and limits.may_suit(map(jax.typeof, leaves))):
        return None
    for part in (sample, function):
        # JAX keeps the trace of a function that it has seen, so it is shown a new one.
        with branches.inside_kernel():
            closed, shapes = jax.make_jaxpr(functools.partial(part), return_shape=True)(data)
        work = limits.largest_operation(closed.jaxpr)
        has_tracers = any(isinstance(value, jax.core.Tracer) for value in closed.consts)
        if work > limits.LARGEST_ALONE or closed.effects or has_tracers:
            return None
    closed, suits_batch = rewriting.rewritten(closed), work <= limits.LARGEST_IN_BATCH

    # JAX traces this only when it lowers the program, by which time the caller's setting has ended.
    @jax.default_matmul_precision(matmuls.precision())
    def on_leaves(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(jax.tree.unflatten(treedef, leaves)))

    def call(data: Any) -> Any:
        results = primitive.call(closed, on_leaves, suits_batch, jax.tree.leaves(data))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return Kernel(call, suits_batch)


def holds(jaxpr: Jaxpr) -> bool:
    """Whether one kernel can hold the program, once it has been `rewritten`."""
    types = [atom.aval for atom in (*jaxpr.invars, *jaxpr.outvars)]
    is_wanted = switches.is_on("one kernel") and limits.may_suit(types) and not jaxpr.effects
    return is_wanted and limits.largest_operation(jaxpr) <= limits.LARGEST_ALONE


def for_pieces(arrays: list[Any], stored: int) -> contextlib.AbstractContextManager[None]:
    """The context in which to trace a stepped solve of these arrays, which stores so many numbers.

    Such a solve is never batched, and each of its pieces can be a kernel if all are small.
    """
    is_small = stored <= limits.LARGEST_ALONE and limits.may_suit(map(jax.typeof, arrays))
    if is_small and switches.is_on("one kernel"):
        return branches.inside_kernel()
    return switches.locally_without("shared lanes")


def differentiable_call(function: Callable[[Any], Any], data: Any) -> Any:
    """`function(data)`, as one kernel if it suits one. A derivative runs it as it was written."""
    leaves, treedef = jax.tree.flatten(data)
    kernel = trace(function, lambda _: (), jax.lax.stop_gradient(data))
    if kernel is None:
        return function(data)

    @jax.custom_jvp
    def run(leaves: list[Any]) -> Any:
        return kernel.call(jax.tree.unflatten(treedef, leaves))

    @functools.partial(run.defjvp, symbolic_zeros=True)
    def differentiate(primals: Any, tangents: Any) -> Any:
        # Leaves that do not vary are not differentiated, as an infinite slope would give NaN.
        dots = {i: dot for i, dot in enumerate(tangents[0]) if not isinstance(dot, SymbolicZero)}

        def of_varied(varied: dict[int, Any]) -> Any:
            merged = [varied.get(i, leaf) for i, leaf in enumerate(primals[0])]
            return function(jax.tree.unflatten(treedef, merged))

        return jax.jvp(of_varied, ({i: primals[0][i] for i in dots},), (dots,))

    return run(leaves)
