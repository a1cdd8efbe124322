"""`compare`."""

import contextlib
import dataclasses
import functools
import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from cgjax.api.minimize import check_keywords, minimize
from cgjax.api.profiles import performance_ratios, plot_profiles
from cgjax.arguments.method import read_method
from cgjax.core.observers import Bar
from cgjax.core.result import Result
from cgjax.core.status import Status
from cgjax.core.summary import table
from cgjax.methods import Method

Measure = Literal["gradients", "calls", "steps", "time"]
# `root` counts its residuals as calls, and a solve without f has only gradients.
COUNTS: dict[str, Callable[[Result], int]] = {
    "gradients": lambda result: int(result.njev) or int(result.nfev),
    "calls": lambda result: max(int(result.nfev), int(result.njev)),
    "steps": lambda result: int(result.nit),
}
Pair = tuple[str, str]


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table of steps and gradients.

    Its row "gradients over the fewest" is a geometric mean over the problems that a method solves.
    `comparison[problem, method]` is the `Result` of that solve.

    Attributes:
        problems: The names of the problems.
        methods: The labels of the methods.
        results: Each `Result`, under the pair (problem, method).
        errors: The exception of each solve that raised one, and so has no result.
    """

    problems: tuple[str, ...]
    methods: tuple[str, ...]
    results: dict[Pair, Result]
    errors: dict[Pair, Exception]
    _seconds: Callable[[], dict[Pair, float]]

    def __getitem__(self, pair: Pair) -> Result:
        if pair in self.errors:
            raise KeyError(f"The solve {pair} has no result.") from self.errors[pair]
        return self.results[pair]

    def costs(self, by: Measure = "gradients") -> dict[str, list[float]]:
        """For each method, its cost on each problem, which is inf unless it succeeded.

        Args:
            by: "gradients", "calls" of any kind, "steps", or "time". The first use of "time" runs
                each success twice more, and takes the seconds of the second plain call.
        """
        if by != "time" and by not in COUNTS:
            raise ValueError(f"by must be one of {', '.join(COUNTS)} or time; got {by!r}.")
        successes = {pair: result for pair, result in self.results.items() if result.success}
        found = (
            self._seconds() if by == "time" else {k: COUNTS[by](v) for k, v in successes.items()}
        )
        return {m: [found.get((p, m), math.inf) for p in self.problems] for m in self.methods}

    def plot(self, by: Measure = "gradients", *, ax: Any = None) -> Any:
        """Draw the performance profile of Dolan and Moré (2002), and return its axes.

        Args:
            by: As in `costs`.
            ax: The matplotlib axes to draw on; by default, those of a new figure.
        """
        costs = self.costs(by)
        return plot_profiles(costs, ax, f"By {by}", least=0 if by == "time" else 1)

    def __repr__(self) -> str:
        ratios = [own[own < math.inf] for own in performance_ratios(self.costs()).values()]
        rows = [["steps/gradients", *self.methods]]
        rows += [[p, *(self._cell((p, m)) for m in self.methods)] for p in self.problems]
        rows.append([f"solved, of {len(self.problems)}", *map(str, map(len, ratios))])
        means = (f"{statistics.geometric_mean(own):.2f}" if own.size else "" for own in ratios)
        rows.append(["gradients over the fewest", *means])
        restarts = (
            sum(int(r.nrestart or 0) for (_, own), r in self.results.items() if own == method)
            for method in self.methods
        )
        rows.append(["restarts", *map(str, restarts)])
        errors = (f"{p}, {m}: {type(e).__name__}: {e}" for (p, m), e in self.errors.items())
        return "\n".join([table(rows), *(error.splitlines()[0] for error in errors)])

    def _cell(self, pair: Pair) -> str:
        if pair in self.errors:
            return "error"
        result = self.results[pair]
        counts = f"{COUNTS['steps'](result)}/{COUNTS['gradients'](result)}"
        return counts if result.success else Status(int(result.status)).name


def compare(
    problems: Mapping[str, tuple[Any, ...]] | Sequence[Any],
    methods: Sequence[str] | Mapping[str, str | Method],
    *,
    solver: Callable[..., Result] | None = None,
    progress: bool = True,
    **keywords: Any,
) -> Comparison:
    """Run each method on each problem. A solve that fails or raises an error is recorded.

    Args:
        problems: A dictionary from names to `(fun, x0)`, or to `(fun, x0, keywords)` with further
            keywords for that problem. Or a sequence of `sif2jax` problems, whose bounds and
            constraints apply.
        methods: A sequence of names, or a dictionary from labels to names and `Method`s.
        solver: `root` to compare on equations. None is `minimize`.
        progress: Whether to show a tqdm bar (the `progress` extra).
        **keywords: Keywords for every solve. Give `tol`, so that all stop at the same gradient.

    Returns:
        A `Comparison`, which prints as a table, holds each `Result`, and can `plot` the profile.

    Examples:
        >>> import cgjax
        >>> problems = {"quartic": (lambda x: (x - 2) ** 4, 0.0)}
        >>> found = cgjax.compare(problems, ["prp+", "CG"], tol=1e-4, progress=False)
        >>> print(found["quartic", "CG"].success)
        True
    """
    if "method" in keywords:
        raise TypeError("compare() takes methods, not method.")
    run = solver or minimize
    named, labelled = _read_problems(problems), _read_methods(methods)
    for own in (keywords, *(own for *_, own in named.values())):
        check_keywords(compare, {key: v for key, v in own.items() if key != "args"}, run)

    def solve(problem: str, method: str) -> Result:
        fun, x0, own = named[problem]
        return jax.block_until_ready(run(fun, x0, method=labelled[method], **keywords | own))

    results, errors = {}, {}
    for pair in _counted(list(itertools.product(named, labelled)), progress):
        try:
            results[pair] = solve(*pair)
        except Exception as error:
            errors[pair] = error

    def timed(pair: Pair) -> float:
        solve(*pair)  # What it compiled may have left the cache since.
        start = time.perf_counter()
        solve(*pair)
        return time.perf_counter() - start

    @functools.cache
    def seconds() -> dict[Pair, float]:
        successes = [pair for pair, result in results.items() if result.success]
        return {pair: timed(pair) for pair in _counted(successes, progress)}

    return Comparison(tuple(named), tuple(labelled), results, errors, seconds)


def _counted(pairs: list[Pair], progress: bool) -> Iterator[Pair]:
    """The pairs, with a bar if that is wanted."""
    if not progress:
        yield from pairs
        return
    with contextlib.closing(Bar("solves", len(pairs))) as bar:
        for pair in pairs:
            bar.add_on_host(0)
            yield pair
            bar.add_on_host(1)


def _read_methods(methods: Any) -> dict[str, str | Method]:
    if not isinstance(methods, Mapping):
        names = [] if isinstance(methods, (str, Method)) else list(methods)
        if not names or not all(isinstance(name, str) for name in names):
            raise TypeError(
                "methods must be a sequence of names, or a dictionary that gives each method a "
                f'label, as in {{"mine": method}}; got {methods!r}.'
            )
        methods = {name: name for name in names}
    for method in methods.values():
        read_method(method)
    return dict(methods)


def _read_problems(problems: Any) -> dict[str, tuple[Any, Any, dict[str, Any]]]:
    if not isinstance(problems, Mapping):
        sources = list(problems)
        if not all(hasattr(source, "objective") for source in sources):
            raise TypeError(
                "problems must be a dictionary from names to (fun, x0), or a sequence of sif2jax "
                "problems."
            )
        problems = {source.name: _from_sif2jax(source) for source in sources}
    if not problems:
        raise ValueError("problems is empty.")
    for name, problem in problems.items():
        if not isinstance(problem, (tuple, list)) or len(problem) not in (2, 3):
            raise TypeError(f"The problem {name!r} must be (fun, x0) or (fun, x0, keywords).")
    return {name: (fun, x0, dict(*own)) for name, (fun, x0, *own) in problems.items()}


def _from_sif2jax(source: Any) -> tuple[Any, Any, dict[str, Any]]:
    x0, data, bounds = source.y0, source.args, getattr(source, "bounds", None)
    keywords: dict[str, Any] = {}
    if bounds is not None and any(jnp.isfinite(side).any() for side in bounds):
        keywords["bounds"] = tuple(map(jnp.asarray, bounds))
    if hasattr(source, "constraint"):
        kinds = enumerate(zip(("eq", "ineq"), source.constraint(x0), strict=True))
        keywords["constraints"] = [
            {"type": kind, "fun": lambda x, i=i: ravel_pytree(source.constraint(x)[i])[0]}
            for i, (kind, rows) in kinds
            if rows is not None
        ]
    return lambda x: source.objective(x, data), x0, keywords
