"""Liu and Huang (2014), Table 1: the guaranteed-descent methods."""

from benchmarks.papers import published, reporting
from benchmarks.papers.published import Row
from benchmarks.papers.running import Runner, Runs, Stop
from benchmarks.problems import sized

METHODS = ("tdls", "cgm1", "cgm2", "cgm3", "cgm4")
STOP = Stop(tol=1e-6, maxiter=20_000, relative=True)  # the paper allows 50,000
QUICK = ("DQRTIC", "EG2", "POWER")
COMPARED_SIZE = 1_000  # CGM1 runs on every problem; the others on those of this size


def _compare(title: str, table: dict[str, Row], runs: Runs) -> None:
    names = list(next(iter(runs.values())))
    rows, close = [], dict.fromkeys(runs, 0)
    for name in names:
        cells = []
        for method, by_problem in runs.items():
            run, theirs = by_problem[name], table[name].counts[method].iterations
            ours = run.cost(run.nit)
            near = 0.75 <= ours / theirs <= 1.25
            close[method] += near
            cells.append(f"{theirs:.0f}, {ours:.0f}{'' if near else ' *'}")
        rows.append((name, table[name].n, *cells))
    rows.append(("within 25%", f"of {len(names)}", *close.values()))
    title += ": iterations, published then ours; * is over 25% apart, inf a failure"
    reporting.print_table(title, ("problem", "n", *runs), rows)


def main(runner: Runner) -> None:
    """Print iterations beside the paper's, and draw the profiles."""
    table = published.table("liu-huang")
    problems = [sized.at_size(p, table[p].n) for p in (QUICK if runner.quick else table)]
    (runs,) = runner.run(["cgm1"], problems, STOP)
    _compare("Liu and Huang", table, runs)
    if runner.quick:
        return

    # Where f ends below 0, the published counts suggest that the test had |f| for f.
    loosened = {}
    for problem in problems:
        value = runs["cgm1"][problem.name].value
        if value is not None and value < -1:
            stop = Stop(STOP.tol * (1 - value), STOP.maxiter)
            loosened |= runner.run(["cgm1"], [problem], stop)[0]["cgm1"]
    _compare("Liu and Huang, stopped at 1e-6(1 + |final f|)", table, {"cgm1": loosened})

    (runs,) = runner.run(METHODS, [p for p in problems if p.x0.size == COMPARED_SIZE], STOP)
    _compare("Liu and Huang", table, runs)
    panels = {
        "Gradients, published": {m: [table[p].counts[m].calls for p in runs[m]] for m in METHODS},
        "Gradients, ours": reporting.calls(runs),
    }
    reporting.draw(runner, "liu-huang", panels)
