"""Runs methods over problems, and keeps the raw results."""

import dataclasses
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import cgjax
from benchmarks.problems.cutest import Problem
from benchmarks.problems.systems import System

RESULTS = Path(__file__).parents[1] / "results" / "papers.json"


class Stop(NamedTuple):
    """A paper's stopping rule."""

    tol: float
    maxiter: int
    ftol: float = 0.0
    norm: float = math.inf
    relative: bool = False


class Run(NamedTuple):
    """How a solve ended. `calls` counts gradients, or residuals of a system."""

    status: str
    nit: int
    nfev: int
    calls: int
    norm: float  # the largest entry of the gradient or residual
    value: float | None

    @property
    def solved(self) -> bool:
        """Whether it met the tolerance."""
        return self.status == "CONVERGED"

    def cost(self, count: float) -> float:
        """The count, or inf for a failure."""
        return count if self.solved else math.inf

    def __str__(self) -> str:
        return f"{self.nit}/{self.calls}" if self.solved else f"fails at {self.norm:.0e}"


Runs = dict[str, dict[str, Run]]
"""By method, then by problem."""


@dataclasses.dataclass
class Runner:
    """`quick` asks for a few problems only; `reuse` takes saved results where there are any."""

    quick: bool = False
    reuse: bool = False

    def run(
        self, methods: Sequence[str], problems: Sequence[Problem | System], *stops: Stop
    ) -> list[Runs]:
        """The runs under each stopping rule."""
        saved = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
        results: list[Runs] = [{method: {} for method in methods} for _ in stops]
        for stop, runs in zip(stops, results, strict=True):
            for method in methods:
                keys = {p.name: f"{method}|{p.name}|{p.x0.size}|{tuple(stop)}" for p in problems}
                wanted = [p for p in problems if not (self.reuse and keys[p.name] in saved)]
                saved |= {keys[name]: run for name, run in _runs(method, wanted, stop)}
                runs[method] = {name: Run(*saved[key]) for name, key in keys.items()}
                RESULTS.parent.mkdir(exist_ok=True)
                RESULTS.write_text(json.dumps(saved))
        return results


def _runs(method: str, problems: list[Any], stop: Stop) -> Iterator[tuple[str, Run]]:
    """With the gradient as a function of its own, a call of f alone is counted apart."""
    options = {"norm": stop.norm, "relative": stop.relative, "ftol": stop.ftol}
    systems = {p.name: (p.field, p.x0) for p in problems if isinstance(p, System)}
    minima = {
        p.name: (p.fun, p.x0, {"jac": jax.grad(p.fun)}) for p in problems if p.name not in systems
    }
    for solver, named, own in (
        (cgjax.minimize, minima, options),
        (cgjax.root, systems, {"norm": stop.norm}),
    ):
        if named:
            limits = {"tol": stop.tol, "maxiter": stop.maxiter, "options": own}
            found = cgjax.compare(named, [method], solver=solver, **limits)
            yield from ((name, _summary(found[name, method])) for name in named)


def _summary(result: cgjax.Result) -> Run:
    is_system = result.fun.ndim > 0
    calls, residual = (result.nfev, result.fun) if is_system else (result.njev, result.jac)
    return Run(
        cgjax.Status(int(result.status)).name,
        int(result.nit),
        int(result.nfev),
        int(calls),
        float(np.abs(np.asarray(residual)).max()),
        None if is_system else float(result.fun),
    )
