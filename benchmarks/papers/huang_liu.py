"""Huang and Liu (2017), Tables 1 and 2: Dai–Kou and PRP+ from gradients alone."""

import jax
import numpy as np

from benchmarks.papers import published, reporting
from benchmarks.papers.published import Counts, Row
from benchmarks.papers.running import Run, Runner, Runs, Stop
from benchmarks.problems import sized
from benchmarks.problems.cutest import Problem
from benchmarks.problems.monotone import boundary_value_systems

DAI_KOU = "dai-kou-gradient"
METHODS = (DAI_KOU, "dong-prp+")
STOP = Stop(tol=1e-3, maxiter=5_000)  # the paper allows 50,000
QUICK = ("DIXMAANA", "DIXMAANB", "DIXMAANE")
# Costly to evaluate, or published with runs far beyond the limit here.
LEFT_OUT = ("CURLY10", "CURLY20", "DMN15103LS", "EIGENALS", "GENHUMPS", "NONCVXUN", "PENALTY3")


def as_published(method: str, run: Run) -> Counts:
    """The paper counts the start as an iteration, and leaves out the probes of Dong's rule."""
    probes = run.nit if method == "dong-prp+" else 0
    return Counts(run.cost(run.nit + 1), run.cost(run.calls - probes))


def _loosened(runner: Runner, problem: Problem) -> Run | None:
    """Dai–Kou stopped at 1e-6‖g₀‖∞, if that is the looser test.

    The paper does not mention this test, but Table 1's Dai–Kou counts follow it.
    """
    tol = 1e-6 * float(np.abs(jax.jit(jax.grad(problem.fun))(problem.x0)).max())
    if tol <= STOP.tol:
        return None
    (runs,) = runner.run([DAI_KOU], [problem], STOP._replace(tol=tol))
    return runs[DAI_KOU][problem.name]


def _compare(title: str, table: dict[str, Row], method: str, runs: dict[str, Run]) -> None:
    rows = []
    for name, run in runs.items():
        theirs, ours = table[name].counts[method], as_published(method, run)
        rows.append((name, table[name].n, theirs, ours, "same" * (run.solved and theirs == ours)))
    header = ("problem", "n", "published", "ours", "")
    reporting.print_table(f"Huang and Liu: {title} (Iter/Ng)", header, rows)
    print(f"Solved with the same counts: {sum(bool(row[-1]) for row in rows)} of {len(rows)}.")


def main(runner: Runner) -> None:
    """Print both tables beside the paper's, and draw the profiles."""
    table = published.table("huang-liu")
    names = QUICK if runner.quick else [p for p in table if p not in LEFT_OUT]
    problems = [sized.at_size(p, table[p].n) for p in names if sized.is_available(p)]
    systems = [s._replace(name=f"system {k}") for k, s in boundary_value_systems().items()]
    (runs,) = runner.run(METHODS, [*problems, *systems], STOP)
    for method in METHODS:
        _compare(method, table, method, runs[method])
    loosened = {p.name: run for p in problems if (run := _loosened(runner, p))}
    if loosened:
        _compare(f"{DAI_KOU}, stopped at 1e-6‖g₀‖∞", table, DAI_KOU, loosened)

    def gradients(runs: Runs) -> reporting.Costs:
        return {m: [as_published(m, runs[m][p]).calls for p in runs[DAI_KOU]] for m in METHODS}

    panels = {
        "Ng, published": {m: [table[p].counts[m].calls for p in runs[DAI_KOU]] for m in METHODS},
        "Ng, ours: Dai–Kou stopped early": gradients(runs | {DAI_KOU: runs[DAI_KOU] | loosened}),
        "Ng, ours: one stopping rule": gradients(runs),
    }
    reporting.draw(runner, "huang-liu", panels)
