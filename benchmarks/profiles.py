"""Performance profiles (Dolan and Moré, 2002)."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter


def performance_ratios(costs: dict[str, Sequence[float]]) -> dict[str, np.ndarray]:
    """Each cost over the least on its problem; inf for a failure. Costs below 1 count as 1."""
    table = np.maximum(np.array(list(costs.values()), float), 1)
    best = table.min(axis=0)
    return dict(zip(costs, table / np.where(np.isfinite(best), best, 1), strict=True))


def plot_profiles(costs: dict[str, Sequence[float]], ax: Axes, title: str) -> None:
    """Draw the share of problems that each solver solves within a factor τ of the least cost.

    `costs` gives each solver one count per problem, in the same order, and inf for a failure.
    """
    ratios = performance_ratios(costs)
    solved = {name: np.sort(r[np.isfinite(r)]) for name, r in ratios.items()}
    right = 1.2 * max([2, *(r[-1] for r in solved.values() if r.size)])
    for (name, r), style in zip(solved.items(), itertools.cycle(("-", "--", "-.", ":"))):
        total = ratios[name].size
        taus = np.unique([1, *r, right])
        shares = np.searchsorted(r, taus, side="right") / total
        ax.step(taus, shares, style, where="post", label=f"{name} ({r.size}/{total})")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.set(xlim=(1, right), ylim=(0, 1.02), title=title)
    ax.set(xlabel="τ, the cost over the least", ylabel="share of problems within τ")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right", fontsize="small")
