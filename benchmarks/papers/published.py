"""The papers' own counts."""

import csv
from pathlib import Path
from typing import NamedTuple


class Counts(NamedTuple):
    """Iterations and calls as a paper counts them; inf for a failure."""

    iterations: float
    calls: float

    def __str__(self) -> str:
        return "fails" if self.iterations == float("inf") else f"{self[0]:.0f}/{self[1]:.0f}"


class Row(NamedTuple):
    """A problem's size, and its counts by method."""

    n: int
    counts: dict[str, Counts]


def table(paper: str) -> dict[str, Row]:
    """A paper's rows by problem."""
    lines = Path(__file__).with_suffix(".csv").read_text().splitlines()
    rows: dict[str, Row] = {}
    for entry in csv.DictReader(line for line in lines if not line.startswith("#")):
        if entry["paper"] == paper:
            row = rows.setdefault(entry["problem"], Row(int(entry["n"]), {}))
            row.counts[entry["method"]] = Counts(float(entry["iterations"]), float(entry["calls"]))
    return rows
