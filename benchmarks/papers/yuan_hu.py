"""Yuan and Hu (2018): three-term directions for minimising, and for monotone equations."""

from benchmarks.papers import common_set, reporting
from benchmarks.papers.running import Runner, Stop
from benchmarks.problems.monotone import monotone_systems

MINIMISERS = ("yuan-hu", "zhang-zhou-li", "nazareth")
PROJECTIONS = ("yuan-hu-projection", "zhang-zhou-li-projection")
BY_GRADIENT = Stop(tol=1e-6, maxiter=2_000, norm=2)
AS_PUBLISHED = BY_GRADIENT._replace(ftol=1e-5)
BY_RESIDUAL = Stop(tol=1e-5, maxiter=2_000, norm=2)


def main(runner: Runner) -> None:
    """Print the three experiments, and draw their profiles."""
    problems = common_set.problems(runner.quick)
    strict, loose = runner.run(MINIMISERS, problems, BY_GRADIENT, AS_PUBLISHED)
    reporting.print_runs("Yuan and Hu: ‖g‖₂ ≤ 1e-6", strict)
    rows = [
        (p.name, *(f"{r.nit}, {r.norm:.0e}, {r.value:.4g}" for r in row))
        for p in problems
        for row in [[loose[m][p.name] for m in MINIMISERS]]
    ]
    title = "Yuan and Hu: also stopping on a change in f below 1e-5 (iterations, ‖g‖∞, f)"
    reporting.print_table(title, ("problem", *MINIMISERS), rows)

    systems = monotone_systems(3_000)[: 3 if runner.quick else None]
    (projected,) = runner.run(PROJECTIONS, systems, BY_RESIDUAL)
    reporting.print_runs("Yuan and Hu: monotone equations, ‖F‖₂ ≤ 1e-5", projected)

    stopped = {
        method: [r.calls if r.status == "SMALL_CHANGE" else r.cost(r.calls) for r in runs.values()]
        for method, runs in loose.items()
    }
    panels = {
        "Calls until ‖g‖ ≤ 1e-6": reporting.calls(strict),
        "Calls until that, or f settles": stopped,
        "Calls on monotone equations": reporting.calls(projected),
    }
    reporting.draw(runner, "yuan-hu", panels)
