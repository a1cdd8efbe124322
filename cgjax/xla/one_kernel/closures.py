"""One kernel for a function that closes over data, such as the linear solve of a derivative."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from cgjax.xla import one_kernel

T = TypeVar("T")


def as_one_kernel(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """`function`, as one kernel if it suits one. It may close over data, but has no derivative."""

    def call(v: tuple[jax.Array, ...]) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(v)

        def run(data: Any) -> Any:
            return jax.core.eval_jaxpr(closed.jaxpr, data[0], *data[1])

        data = closed.consts, v
        kernel = one_kernel.trace(run, lambda _: (), data)
        leaves = run(data) if kernel is None else kernel.call(data)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return call
