"""Runs one compiled function over many pieces of work, on the cores of a CPU.

XLA runs a loop on one core. But calls from different Python threads run side by side, and between
calls Python can act on Ctrl-C.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from cgjax.staging import checking


def available_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_pieces(
    count: int, threads: int, report: Callable[[int], None], jitted: Any, *arguments: Any
) -> Any:
    """The first `count` rows of `jitted(*arguments, piece)`, for pieces 0, 1, 2 and so on.

    `report` is told the number of rows in each piece as it comes in.
    """
    # JAX's settings belong to a thread, so all that depends on them is done in the caller's.
    arguments = jax.device_put(arguments)
    compiled = jitted.trace(*arguments, np.int32(0)).lower().compile()
    length = jax.tree.leaves(compiled.out_info)[0].shape[0]

    @checking.suspended
    def run(first: int) -> Any:
        rows = compiled(*arguments, np.int32(first // length))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], rows)

    executor, pieces = ThreadPoolExecutor(threads, "cgjax"), []
    try:
        for piece in executor.map(run, range(0, count, length)):
            pieces.append(piece)
            report(len(jax.tree.leaves(piece)[0]))
    finally:
        # After Ctrl-C, the pieces in progress end in the background and no others begin.
        executor.shutdown(wait=False, cancel_futures=True)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
