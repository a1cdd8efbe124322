"""Runs the loops of a small derivative as one CPU kernel, as those of its solve are run."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from cgjax.core.vectors import Vector
from cgjax.xla import one_kernel

T = TypeVar("T")


def as_one_kernel(function: Callable[[Vector], T]) -> Callable[[Vector], T]:
    """`function`, as one kernel if it suits one. It may close over data, but has no derivative."""

    def call(v: Vector) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(v)

        def run(data: Any) -> Any:
            return jax.core.eval_jaxpr(closed.jaxpr, data[0], *data[1])

        data = closed.consts, v
        kernel = one_kernel.trace(run, lambda _: (), data)
        leaves = run(data) if kernel is None else kernel.call(data)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return call
