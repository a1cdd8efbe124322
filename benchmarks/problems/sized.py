"""CUTEst problems at a chosen number of unknowns, as papers list them."""

import copy
import math

from benchmarks.problems import cutest
from benchmarks.problems.cutest import Problem

# CUTEst has since renamed these, on dropping their terms of zero weight.
RENAMED = {f"DIXMAAN{letter}": f"DIXMAAN{letter}1" for letter in "AEIM"}


def is_available(name: str) -> bool:
    """Whether `sif2jax` has the problem."""
    return RENAMED.get(name, name) in cutest.unconstrained()


def at_size(name: str, n: int) -> Problem:
    """The problem with exactly n unknowns."""
    source = cutest.unconstrained()[RENAMED.get(name, name)]
    if name in ("MSQRTALS", "MSQRTBLS", "QUARTC"):  # their constructors take no size
        source = copy.copy(source)
        for field, value in _parameters(name, n).items():
            object.__setattr__(source, field, value)
    elif source.y0.size != n:
        source = type(source)(**_parameters(name, n))
    problem = cutest.as_problem(source)._replace(name=name)
    if problem.x0.size != n:
        raise ValueError(f"{name} came out with {problem.x0.size} unknowns, not {n}.")
    return problem


def _parameters(name: str, n: int) -> dict[str, int]:
    side = math.isqrt(n)
    special = {
        ("ARGLINA", "ARGLINB", "ARGLINC"): {"n": n, "m": 2 * n},
        ("CHAINWOO",): {"n": n, "ns": n // 2 - 1},
        ("EIGENALS", "EIGENBLS"): {"n": side},
        ("EIGENCLS",): {"n": side, "m": side // 2},
        ("ENGVAL1", "TOINTGSS"): {"_n": n},
        ("FMINSRF2", "FMINSURF", "MSQRTALS", "MSQRTBLS"): {"p": side},
        ("VARDIM",): {"N": n},
        ("WOODS",): {"n": n, "ns": n // 4},
    }
    return next((given for names, given in special.items() if name in names), {"n": n})
