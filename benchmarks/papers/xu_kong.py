"""Xu and Kong (2016), Table 1: two hybrids on problems 21 to 35 of Moré, Garbow and Hillstrom."""

from benchmarks.papers import published, reporting
from benchmarks.papers.running import Runner, Stop
from benchmarks.problems.cutest import Problem
from benchmarks.problems.mgh import mgh_problems

METHODS = ("dy", "xu-kong-dy-hs", "prp", "xu-kong-fr-prp")
STOP = Stop(tol=1e-6, maxiter=5_000, norm=2)  # the longest published run has 91 iterations
QUICK = (21, 29, 30)


def main(runner: Runner) -> None:
    """Print the counts beside the paper's, and draw the profiles."""
    table = published.table("xu-kong")
    problems = [
        Problem(f"MGH {number}", p.fun, p.x0)
        for number, p in mgh_problems().items()
        if number in QUICK or not runner.quick
    ]
    (runs,) = runner.run(METHODS, problems, STOP)
    rows = [
        (p.name, p.x0.size, *(f"{table[p.name].counts[m]}, {runs[m][p.name]}" for m in METHODS))
        for p in problems
    ]
    title = "Xu and Kong: iterations/calls, published (n = 10,000) then ours"
    reporting.print_table(title, ("problem", "n", *METHODS), rows)
    panels = {
        "Calls, published": {m: [row.counts[m].calls for row in table.values()] for m in METHODS},
        "Calls, ours": reporting.calls(runs),
    }
    reporting.draw(runner, "xu-kong", panels)
