"""The workaround "one kernel": on a CPU, a small solve is compiled into one native function.

XLA otherwise runs a loop by dispatching each of its operations in turn, which costs more than a
small operation does. A call that carries two attributes is compiled whole, loops included:

    before:  solve(x0)
    after:   set_xla_metadata(jit(solve)(x0), xla_cpu_small_call="true", inlineable="false")

    before:  vmap(solve)(starts)
    after:   the same call around lax.map(solve, starts)

The solves of a batch then run one after another, so each stays in the cache and ends when it is
done. The attributes are undocumented. A compiler that ignores them gives the same results slowly.

Start reading at `trace`, below. `limits.py` says which programs suit one kernel, `scatters.py`
replaces an operation that it cannot hold, and `primitive.py` makes the call. `branches.py` lets a
solver skip work inside the kernel, where a branch costs next to nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from cgjax.xla import switches
from cgjax.xla.one_kernel import branches, limits, primitive, scatters


class Kernel(NamedTuple):
    """A function that runs as one kernel on a CPU, and as it was written on other devices.

    Attributes:
        call: The function. Its arguments must have the types of those that it was traced for.
        suits_batch: Whether it is still one kernel under `vmap`.
    """

    call: Callable[..., Any]
    suits_batch: bool


def trace(function: Callable[..., Any], *args: Any) -> Kernel | None:
    """`function` as a kernel for arguments like these pytrees of arrays, if it suits one.

    It must close over no data, because it is traced again if it is needed for another device. Its
    arguments must not be differentiated.
    """
    leaves, treedef = jax.tree.flatten(args)
    if not (switches.is_on("one kernel") and limits.may_suit(leaves)):
        return None
    with branches.inside_kernel():
        closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    if closed.effects or any(isinstance(value, jax.core.Tracer) for value in closed.consts):
        return None
    closed = scatters.as_loops(closed)
    work = limits.largest_operation(closed.jaxpr)
    if work > limits.LARGEST_ALONE:
        return None

    def on_leaves(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(*treedef.unflatten(leaves)))

    suits_batch = work <= limits.LARGEST_IN_BATCH

    def call(*args: Any) -> Any:
        results = primitive.call(closed, on_leaves, suits_batch, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return Kernel(call, suits_batch)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, as one kernel if it suits one. See `trace`."""
    kernel = trace(function, *args)
    return function(*args) if kernel is None else kernel.call(*args)
