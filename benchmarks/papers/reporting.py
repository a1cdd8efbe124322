"""Tables on the terminal, and pictures for the manual."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.papers.running import Runner, Runs
from cgjax.api.profiles import plot_profiles
from cgjax.core.summary import table

IMAGES = Path(__file__).parents[2] / "docs" / "images"

Costs = dict[str, Sequence[float]]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns."""
    print(f"\n{title}\n{table([header, *rows], left=range(len(header)))}")


def print_runs(title: str, runs: Runs) -> None:
    """Print iterations/calls by problem and method, and how many each method solves."""
    rows = [[name, *(r[name] for r in runs.values())] for name in next(iter(runs.values()))]
    solved = ["solved", *(sum(run.solved for run in r.values()) for r in runs.values())]
    print_table(f"{title} (iterations/calls)", ["problem", *runs], [*rows, solved])


def calls(runs: Runs) -> Costs:
    """The calls of each solve, for a profile."""
    return {method: [run.cost(run.calls) for run in r.values()] for method, r in runs.items()}


def draw(runner: Runner, name: str, panels: dict[str, Costs]) -> None:
    """Save profiles side by side. A quick run leaves the manual's pictures alone."""
    if runner.quick:
        return
    figure = Figure(figsize=(4.8 * len(panels), 3.6), layout="constrained")
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for ax, (title, costs) in zip(axes, panels.items(), strict=True):
        plot_profiles(costs, ax, title)
    IMAGES.mkdir(parents=True, exist_ok=True)
    figure.savefig(IMAGES / f"{name}.png", dpi=80)
