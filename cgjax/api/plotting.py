"""`plot_convergence`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np

from cgjax.core.result import Result

AXIS_LABELS = {"fun": "value", "grad_norm": "gradient norm", "step_size": "step size"}


def plot_convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    quantity: Literal["fun", "grad_norm", "step_size"] = "grad_norm",
    against: Literal["steps", "gradients"] = "steps",
    ax: Any = None,
) -> Any:
    """Plot a history on a log scale where it is positive.

    Args:
        results: One result or several, solved with `history=True`. The keys of a dictionary
            become the legend, and a batched result gets a line for each solve.
        quantity: The part of the history to show.
        against: What the horizontal axis counts.
        ax: The matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot_convergence needs matplotlib: pip install matplotlib") from error
    if quantity not in AXIS_LABELS:
        raise ValueError(f"quantity must be one of {tuple(AXIS_LABELS)}, got {quantity!r}.")
    if against not in ("steps", "gradients"):
        raise ValueError(f'against must be "steps" or "gradients", got {against!r}.')
    if isinstance(results, Result):
        results = [results]
    labelled = list(
        results.items() if isinstance(results, Mapping) else ((None, r) for r in results)
    )
    if any(getattr(result, "history", None) is None for _, result in labelled):
        raise ValueError("results must each have a history. Solve with history=True.")

    ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    negative = False
    for index, (label, result) in enumerate(labelled):
        lanes, calls = (
            np.reshape(column, (-1, column.shape[-1]))[:, : int(np.max(result.nit)) + 1]
            for column in jax.device_get([getattr(result.history, k) for k in (quantity, "njev")])
        )
        counts = calls.T if against == "gradients" else np.arange(lanes.shape[1])
        negative |= bool((lanes < 0).any())
        lines = ax.plot(counts, lanes.T, color=f"C{index}", alpha=max(0.2, len(lanes) ** -0.5))
        lines[0].set_label(label)
    if not negative:
        ax.set_yscale("log", nonpositive="mask")
    residuals = (
        all(result.jac is None and result.cost is None for _, result in labelled)
        and quantity != "step_size"
    )
    ax.set(xlabel=against, ylabel="residual norm" if residuals else AXIS_LABELS[quantity])
    if isinstance(results, Mapping):
        ax.legend()
    return ax
