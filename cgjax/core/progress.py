"""A progress bar fed from compiled code. Nothing here is traced unless one is asked for."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.vectors import Scalar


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
        _report(self._show, count, value, norm)

    def add(self, count: Scalar) -> None:
        """Move on by `count`."""
        _report(self._add, count)

    def close(self, count: Scalar) -> None:
        """Close the bar at `count`, once the device has computed it."""
        _report(self._close, count)

    def _opened(self) -> Any:
        if self._bar is None:
            self._bar = self._open()
        return self._bar

    def _show(self, count: Any, value: Any, norm: Any) -> None:
        with self._lock:
            bar = self._opened()
            shown = "" if np.isnan(value) else f"f={float(value):.6g}, "
            bar.set_postfix_str(f"{shown}norm={float(norm):.2e}", refresh=False)
            bar.update(max(0, int(count) - bar.n))

    def _add(self, count: Any) -> None:
        with self._lock:
            self._opened().update(int(count))

    def _close(self, count: Any) -> None:
        with self._lock:
            self._opened().n = int(count)
            self._bar.close()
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
