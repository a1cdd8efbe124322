"""Huang et al. (2013): searches that read only slopes reach tolerances that Wolfe searches miss."""

from benchmarks.papers import common_set, reporting
from benchmarks.papers.running import Runner, Stop

METHODS = ("dyhs", "dyhs+", "mdyhs+", "mdyhs+1", "dai-kou-gradient")
STOPS = [Stop(tol, maxiter=5_000) for tol in (1e-3, 1e-6, 1e-9, 1e-12)]


def main(runner: Runner) -> None:
    """Print what each method solves at each tolerance, and draw the profiles."""
    results = runner.run(METHODS, common_set.problems(runner.quick), *STOPS)
    reporting.print_runs("Huang et al.: ‖g‖∞ ≤ 1e-12", results[-1])
    rows = [
        (stop.tol, *(sum(run.solved for run in runs[m].values()) for m in METHODS))
        for stop, runs in zip(STOPS, results, strict=True)
    ]
    reporting.print_table("Huang et al.: problems solved", ("tol", *METHODS), rows)
    panels = {f"Gradients, tol = {STOPS[i].tol:g}": reporting.calls(results[i]) for i in (0, -1)}
    reporting.draw(runner, "huang-et-al", panels)
