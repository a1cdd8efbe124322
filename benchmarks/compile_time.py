"""The time to trace and compile small solves under `jit`, and the operations that each part adds.

python -m benchmarks.compile_time [--against CHECKOUT] [--rounds N]

Each time is the least of several, in CPU seconds, and each is taken in a process of its own.
"""

import argparse
import collections
import multiprocessing
import time
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from benchmarks.ledger import print_table
from benchmarks.practice import imported_from

START = np.full(10, 0.1)
# An operation belongs to the first of these parts that has a file or a function in its call stack.
PARTS = {
    "The certificate's survey": ("termination/survey.py", "scatter"),
    "Its search for a lower point": ("termination/newton_search.py",),
    "The rest of the certificate, and when to ask it": ("certificate.py", "asking.py"),
    "The measurement of noise": ("Noise.measure", "Noise.carried_to"),
    "The learned diagonal": ("descent/scaling.py",),
    "The curvature at the end of the step": ("descent/secant.py",),
    "Conjugate pairs": ("_conjugated",),
    "The rest of L-BFGS": ("descent/lbfgs.py",),
    "The first trial": ("linesearch/initial.py",),
    "The power law": ("power_law",),
    "The rest of the line search": ("linesearch/", "minimization/search.py", "line_stepper.py"),
    "The objective and its gradient": ("arguments/functions.py",),
    "The gate, the scheduler and the records": ("",),
}


def rosenbrock(x: jax.Array, shift: Any = 1.0) -> jax.Array:
    """The chained Rosenbrock function."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (shift - x[:-1]) ** 2)


def programs(cgjax: ModuleType) -> dict[str, Callable[[jax.Array], Any]]:
    """Functions of one array like `START`."""
    simplex = {"bounds": (0, None), "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}}

    def first_unknown(shift: jax.Array, **keywords: Any) -> jax.Array:
        return cgjax.minimize(lambda x: rosenbrock(x, shift[1:]), START, **keywords).x[0]

    return {
        "The default solve": lambda x0: cgjax.minimize(rosenbrock, x0),
        "With `tol`": lambda x0: cgjax.minimize(rosenbrock, x0, tol=1e-6),
        "The default's derivative": jax.grad(first_unknown),
        "The same on a simplex": jax.grad(lambda shift: first_unknown(shift, **simplex)),
    }


def seconds_to_compile(checkout: str | None, name: str) -> float:
    """The CPU time of one program, after JAX has compiled something trivial."""
    jax.config.update("jax_enable_x64", True)
    program = programs(imported_from(checkout))[name]
    jax.jit(jnp.sin)(START)
    start = time.process_time()
    jax.jit(program).lower(START).compile()
    return time.process_time() - start


def operations(jaxpr: Jaxpr) -> Iterator[str]:
    """The call stack of each operation. A function of `jax.numpy` counts as one operation."""
    for equation in jaxpr.eqns:
        inner = list(_inner_programs(equation))
        if not inner or hasattr(jnp, equation.params.get("name", "-").lstrip("_")):
            frames = getattr(equation.source_info.traceback, "frames", ())
            yield " ".join(f"{frame.file_name} {frame.function_name}" for frame in frames)
        else:
            for program in inner:
                yield from operations(program)


def _inner_programs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    for parameter in equation.params.values():
        for value in parameter if isinstance(parameter, tuple) else (parameter,):
            if isinstance(value, (Jaxpr, ClosedJaxpr)):
                yield getattr(value, "jaxpr", value)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", metavar="CHECKOUT", help="also run the cgjax in this folder")
    parser.add_argument("--rounds", type=int, default=2)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    ours = programs(imported_from(None))
    stacks = operations(jax.make_jaxpr(ours["The default solve"])(START).jaxpr)
    counts = collections.Counter(
        next(part for part, marks in PARTS.items() if any(mark in stack for mark in marks))
        for stack in stacks
    )
    print_table(["Part", "Operations"], [*([p, counts[p]] for p in PARTS), ["All", counts.total()]])

    checkouts, rows = [None, given.against] if given.against else [None], []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in ours if given.rounds else ():
            rounds = [
                [pool.apply(seconds_to_compile, (checkout, name)) for checkout in checkouts]
                for _ in range(given.rounds)
            ]
            least = np.min(rounds, 0)
            rows.append([name, f"{least[0]:.1f}", *(f"{least[0] / t:.2f}" for t in least[1:])])
    print_table(["Program", "CPU seconds", "Ours / theirs"][: 1 + len(checkouts)], rows)


if __name__ == "__main__":
    main()
