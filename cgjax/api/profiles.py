"""Performance profiles (Dolan and Moré, 2002)."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def performance_ratios(
    costs: Mapping[str, Sequence[float]], least: float = 1
) -> dict[str, np.ndarray]:
    """Each cost over the lowest on its problem, or inf. One below `least` counts as that."""
    table = np.maximum(np.array(list(costs.values()), float), least)
    best = table.min(axis=0)
    return dict(zip(costs, table / np.where(np.isfinite(best), best, 1), strict=True))


def plot_profiles(
    costs: Mapping[str, Sequence[float]], ax: Any, title: str, least: float = 1
) -> Any:
    """Draw the share of problems that each solver solves within a factor τ of the least cost.

    `costs` gives each solver one count per problem, in the same order, and inf for a failure.
    Without `ax`, it draws on a new figure. It returns the axes.
    """
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError("A profile needs matplotlib: pip install matplotlib") from error
    ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    ratios = performance_ratios(costs, least)
    solved = {name: np.sort(r[np.isfinite(r)]) for name, r in ratios.items()}
    right = 1.2 * max([2, *(r[-1] for r in solved.values() if r.size)])
    for (name, r), style in zip(solved.items(), itertools.cycle(("-", "--", "-.", ":"))):
        total = ratios[name].size
        taus = np.unique([1, *r, right])
        shares = np.searchsorted(r, taus, side="right") / total
        ax.step(taus, shares, style, where="post", label=f"{name} ({r.size}/{total})")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    if right < 8:
        ax.set_xticks([1, 1.5, 2, 3, 4, 6])
    ax.set(xlim=(1, right), ylim=(0, 1.02), title=title)
    ax.set(xlabel="τ, the cost over the least", ylabel="share of problems within τ")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right", fontsize="small")
    return ax
