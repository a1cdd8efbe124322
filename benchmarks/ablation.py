"""What each heuristic of L-BFGS gains: the calls without it, over the calls with it.

python -m benchmarks.ablation [--largest N] [--only NAME ...] [--resume]

The problems are CUTEst's, from starts moved by 1%, and the losses from practice in float64.
"""

import argparse
import contextlib
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from tqdm import tqdm

from benchmarks import hosted
from benchmarks.contenders import TOLERANCE, compiled
from benchmarks.evaluations import perturbed
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems import cutest
from benchmarks.problems.practice import LOSSES
from cgjax import Status
from cgjax.core.vectors import Scalar, choose
from cgjax.descent import lbfgs, scaling, secant
from cgjax.linesearch import bracket, initial
from cgjax.minimization import line_stepper

Switch = Callable[[Scalar], list[tuple[Any, str, Any]]]  # from "off" to what to replace


def constants(owner: Any, **values: float) -> Switch:
    """Switches a heuristic off by other values of its constants."""
    usual = {name: getattr(owner, name) for name in values}
    return lambda off: [(owner, k, jnp.where(off, values[k], usual[k])) for k in values]


def replacement(owner: Any, name: str, instead: Callable[..., Any]) -> Switch:
    """Switches a heuristic off by another function in place of its own."""
    usual = getattr(owner, name)
    return lambda off: [(owner, name, lambda *args: choose(off, instead(*args), usual(*args)))]


def scalar_scaling(before: scaling.Scaling, space: Any, pair: secant.Pair, step: Any) -> Any:
    """The textbook's H₀ = sᵀy/yᵀy."""
    gamma = pair.s_y / space.dot(pair.y, pair.y)
    return before._replace(uneven=jnp.asarray(False), gamma=gamma, pairs=before.pairs + 1)


SWITCHES = {
    "diagonal": replacement(scaling.Scaling, "learn", scalar_scaling),
    "pull": constants(scaling, PULL=0),
    "separable pull": constants(scaling, SEPARABLE_PULL=0),
    "settling": constants(scaling, SETTLING_STEPS=1e9, LEAST_SPREAD=0),
    "end curvature": constants(secant, LEAST_FACTOR=1, GREATEST_FACTOR=1),
    "conjugate pairs": constants(lbfgs, ASYMMETRY=0),
    "first step": replacement(initial, "_polyak_step", lambda line: initial._unit_length(line)),
    "power law": replacement(bracket, "power_law", lambda a, b: (a.alpha, 0.0)),
    "unblocking": constants(line_stepper, BLOCKED_LINES=10**9),
}


@contextlib.contextmanager
def switched_off(index: Scalar) -> Iterator[None]:
    """The solver without the heuristic of that index, and whole for any other index."""
    with contextlib.ExitStack() as stack:
        for own, switch in enumerate(SWITCHES.values()):
            for owner, name, value in switch(index == own):
                stack.enter_context(mock.patch.object(owner, name, value))
        yield


def cases(largest: int) -> Iterator[tuple[str, str, Callable[..., Any], Any, float | None]]:
    """Each problem's collection, name, objective, start and `tol`."""
    sources = cutest.unconstrained()
    for name in cutest.select(sources, False, largest):
        problem = perturbed(cutest.as_problem(sources[name]), 0.01)
        yield "CUTEst", name, compiled(problem.fun)[1], problem.x0, TOLERANCE
    for name, make in LOSSES.items():
        loss = make()
        joint = jax.jit(lambda x, loss=loss: jax.value_and_grad(loss.fun)(x, *loss.data))
        for seed in range(2):
            yield "practice", f"{name} {seed}", joint, loss.start(seed, float), None


def summary(whole: list[float], without: list[float]) -> str:
    """The ratio of calls, the problems that gain and lose a fifth, and the change in successes."""
    ratios = [b / a for a, b in zip(whole, without, strict=True) if max(a, b) < math.inf]
    counts = sum(r > 1.2 for r in ratios), sum(r < 1 / 1.2 for r in ratios)
    solved = whole.count(math.inf) - without.count(math.inf)
    return "{:.2f} ({}, {}; {:+d})".format(statistics.geometric_mean(ratios), *counts, solved)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--largest", type=int, default=1000, help="the most unknowns")
    parser.add_argument("--only", nargs="+", choices=SWITCHES, default=list(SWITCHES))
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    ledger, variants = Ledger("ablation", given.resume), [*SWITCHES, "none"]
    calls: dict[str, dict[str, list[float]]] = {}
    for collection, name, joint, x0, tol in tqdm(cases(given.largest), unit="problem"):
        for variant in (*given.only, "none"):
            if (name, variant) not in ledger:
                outcome = hosted.solve(joint, x0, tol, switched_off, variants.index(variant))
                solved = outcome.status == Status.CONVERGED
                ledger[name, variant] = {"calls": int(outcome.njev) if solved else math.inf}
            column = calls.setdefault(collection, {}).setdefault(variant, [])
            column.append(ledger[name, variant]["calls"])
    rows = [[name, *(summary(c["none"], c[name]) for c in calls.values())] for name in given.only]
    print_table(["Without", *calls], rows)


if __name__ == "__main__":
    main()
