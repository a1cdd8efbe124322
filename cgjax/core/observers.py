"""The history, the progress bar and the callback, which watch a solve. A callback can stop it.

Under `vmap`, each solve of the batch is called a lane. A callback runs for all lanes whenever one
has a step to show, so the others are marked for the host to skip.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.branching import update_if
from cgjax.core.problem import BaseProblem, Outcome, RootOutcome
from cgjax.core.result import History
from cgjax.core.vectors import Scalar

P = TypeVar("P", bound=BaseProblem)


def empty_history(problem: BaseProblem) -> History | None:
    """A history filled with NaN, but for the step size 0 of the start; None if none is wanted."""
    length = problem.settings.history_length
    if not length:
        return None
    blank = jnp.full(length, jnp.nan, problem.space.dtype)
    return History(blank, blank, blank.at[0].set(0), blank)


def record(
    history: History | None, nit: Scalar, entry: History, arrived: Scalar, stepped: Scalar
) -> History | None:
    """Write entry `nit`: its value and norm if `arrived`, and its step size if `stepped`.

    The flags differ when the iterate is replaced without a step, as when true values replace
    estimates. The entry is then corrected, and keeps its step size and its count of calls.
    """
    if history is None:
        return None
    entry = entry._replace(njev=entry.njev.astype(history.njev.dtype))
    is_first = arrived & jnp.isnan(history.njev[nit])
    columns = zip(history, entry, (arrived, arrived, stepped, is_first), strict=True)
    return History(*(old.at[nit].set(jnp.where(go, new, old[nit])) for old, new, go in columns))


def call_back(
    problem: BaseProblem, outcome: Outcome | RootOutcome, stepped: Scalar
) -> Scalar | bool:
    """Show a new iterate to the callback, and return whether it asks to stop."""
    callback = problem.callback
    if callback is None:
        return False
    return update_if(stepped, lambda _: callback(_marked(outcome, stepped)), jnp.asarray(False))


def only_where(wanted: Scalar, problem: P) -> P:
    """The problem with a callback that is silent in the lanes that are not `wanted`.

    Under `vmap`, a lane that has finished still goes through each pass of the loop. The result is
    thrown away, and the user must not be shown it.
    """
    callback = problem.callback
    if callback is None:
        return problem
    return dataclasses.replace(problem, callback=lambda seen: callback(_marked(seen, wanted)))


def _marked(outcome: Outcome | RootOutcome, stepped: Scalar) -> Outcome | RootOutcome:
    """The outcome with `nit` set to 0 unless `stepped`. A callback on the host skips such lanes."""
    return outcome._replace(nit=jnp.where(stepped, outcome.nit, 0))


class Bar:
    """A tqdm bar that opens at its first report, and can open again after it closes."""

    def __init__(self, unit: str, total: int | None = None) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("progress=True needs tqdm: pip install tqdm") from error
        self._open = functools.partial(tqdm, desc="cgjax", unit=f" {unit}", total=total)
        self._bar: Any = None
        self._lock = threading.Lock()  # Devices report from their own threads.

    def show(self, count: Scalar, value: Scalar, norm: Scalar) -> None:
        """Move to `count`. Under `vmap` the bar shows the largest of each number."""
        _report(self.show_on_host, count, value, norm)

    def add(self, count: Scalar) -> None:
        """Move on by `count`."""
        _report(self.add_on_host, count)

    def close_at(self, count: Scalar) -> None:
        """Close the bar at `count`, once the device has computed it."""
        _report(self.close_on_host, count)

    def _opened(self) -> Any:
        if self._bar is None:
            self._bar = self._open()
        return self._bar

    def show_on_host(self, count: Any, value: Any, norm: Any) -> None:
        """`show`, for a caller that is not being traced."""
        with self._lock:
            bar = self._opened()
            shown = "" if np.isnan(value) else f"f={float(value):.6g}, "
            bar.set_postfix_str(f"{shown}norm={float(norm):.2e}", refresh=False)
            bar.update(max(0, int(count) - bar.n))

    def add_on_host(self, count: Any) -> None:
        """`add`, for a caller that is not being traced."""
        with self._lock:
            self._opened().update(int(count))

    def close_on_host(self, count: Any) -> None:
        """`close_at`, for a caller that is not being traced."""
        with self._lock:
            self._opened().n = int(count)
        self.close()

    def close(self) -> None:
        """Close the bar where it stands."""
        with self._lock:
            self._opened().close()
            self._bar = None


def _report(receiver: Callable[..., None], *numbers: Scalar) -> None:
    """Call `receiver` on the host. Under `vmap` it is called once, with the largest of each number.

    `jax.debug.callback` alone would call it once for each solve in the batch.
    """

    @jax.custom_batching.custom_vmap
    def send(*numbers: Scalar) -> tuple[()]:
        jax.debug.callback(receiver, *numbers)
        return ()

    @send.def_vmap
    def send_largest(size: int, batched: Any, *numbers: Scalar) -> tuple[tuple[()], tuple[()]]:
        pairs = zip(numbers, batched, strict=True)
        _report(receiver, *(jnp.nanmax(v, axis=0) if is_batched else v for v, is_batched in pairs))
        return (), ()

    send(*numbers)
