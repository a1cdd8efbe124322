"""Every named minimiser on one set of problems, under one stopping rule."""

import statistics

from benchmarks.papers import common_set, reporting
from benchmarks.papers.running import Runner, Stop
from cgjax.methods import NAMED

STOP = Stop(tol=1e-6, maxiter=5_000)
BASELINE = "hager-zhang"


def main(runner: Runner) -> None:
    """Print how many each method solves, and at what cost."""
    methods = [
        name
        for name, method in NAMED.items()
        if name not in ("cg", "l-bfgs-b")
        and not name.endswith("projection")
        and method is not NAMED["newton-cg"]
    ]
    methods = [BASELINE, "prp+"] if runner.quick else methods
    (runs,) = runner.run(methods, common_set.problems(runner.quick), STOP)
    rows = []
    for method, by_problem in runs.items():
        ratios = [
            run.calls / runs[BASELINE][name].calls
            for name, run in by_problem.items()
            if run.solved and runs[BASELINE][name].solved
        ]
        failed = [name for name, run in by_problem.items() if not run.solved]
        mean = f"{statistics.geometric_mean(ratios):.1f}" if ratios else ""
        rows.append((method, len(by_problem) - len(failed), mean, " ".join(failed)))
    header = ("method", "solved", f"gradients/{BASELINE}", "fails on")
    reporting.print_table("All methods: ‖g‖∞ ≤ 1e-6", header, rows)
