"""Runs methods over problems, and keeps the raw results."""

import dataclasses
import functools
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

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
        """The runs under each stopping rule. The rules must agree in `norm` and `relative`."""
        saved = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
        results: list[Runs] = [{method: {} for method in methods} for _ in stops]
        with tqdm(total=len(methods) * len(problems), leave=False, disable=None) as bar:
            for method in methods:
                bar.set_description(method)
                for group in _alike(problems):
                    solve = _solver(method, group, stops[0])
                    for index, problem in enumerate(group):
                        for stop, runs in zip(stops, results, strict=True):
                            key = f"{method}|{problem.name}|{problem.x0.size}|{tuple(stop)}"
                            if not (self.reuse and key in saved):
                                saved[key] = _summary(solve(index, problem.x0, *stop[:3]))
                            runs[method][problem.name] = Run(*saved[key])
                        bar.update()
                    RESULTS.parent.mkdir(exist_ok=True)
                    RESULTS.write_text(json.dumps(saved))
                    jax.clear_caches()
        return results


def _alike(problems: Sequence[Problem | System]) -> list[list[Any]]:
    groups: dict[tuple[type, int], list[Any]] = {}
    for problem in problems:
        groups.setdefault((type(problem), problem.x0.size), []).append(problem)
    return list(groups.values())


def _solver(method: str, group: list[Any], stop: Stop) -> Callable[..., cgjax.Result]:
    """Problems of one size share a compilation, which costs more than most of the solves."""

    def switch(branches: list[Any], x: jax.Array, index: jax.Array) -> jax.Array:
        return jax.lax.switch(index, branches, x)

    @jax.jit
    def solve(index: Any, x0: jax.Array, tol: Any, maxiter: Any, ftol: Any) -> cgjax.Result:
        shared = {"method": method, "tol": tol, "maxiter": maxiter}
        if isinstance(group[0], System):
            field = functools.partial(switch, [p.field for p in group])
            return cgjax.root(field, x0, (index,), options={"norm": stop.norm}, **shared)
        fun = functools.partial(switch, [p.fun for p in group])
        jac = functools.partial(switch, [jax.grad(p.fun) for p in group])
        options = {"norm": stop.norm, "relative": stop.relative, "ftol": ftol}
        return cgjax.minimize(fun, x0, (index,), jac=jac, options=options, **shared)

    return solve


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
