"""The workaround "little effort": a piece of a plain call is optimised only if that will pay.

On a CPU, optimising takes half of XLA's time or more, and saves some ten nanoseconds for each entry
of an array. That gains nothing for a small piece, or for one that runs only a few times:

    before:  jax.jit(piece)
    after:   jax.jit(piece, compiler_options={"xla_backend_optimization_level": 0})
"""

import math
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from cgjax.xla import switches

# A program is optimised if it computes more entries than this in the course of a typical solve.
WORTH_OPTIMISING = 2**21
SLOW_WHEN_UNROLLED = jax.__version_info__ < (0, 11)


def compiler_options(entries: float) -> dict[str, Any]:
    """The options for a program that computes this many entries in a typical solve."""
    is_small = entries <= WORTH_OPTIMISING
    return {"xla_backend_optimization_level": 0} if _is_wanted() and is_small else {}


def options_for_unrolled() -> dict[str, Any]:
    """The further options for a user's function with an unrolled loop over its data.

    The default code generator of JAX 0.10 takes four times as long as the older one for 40 turns of
    such a loop, and minutes for 200.
    """
    return {"xla_cpu_use_fusion_emitters": False} if _is_wanted() and SLOW_WHEN_UNROLLED else {}


def _is_wanted() -> bool:
    return switches.is_on("little effort") and jax.default_backend() == "cpu"


def entries_computed(jaxpr: Jaxpr) -> float:
    """About how many entries one run of a user's function computes, or inf if it has a loop."""
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("while", "scan"):
            return math.inf
        sizes = [getattr(atom.aval, "size", 0) for atom in (*equation.invars, *equation.outvars)]
        total += max((size for size in sizes if isinstance(size, int)), default=0)
        total += sum(map(entries_computed, jaxprs_in_params(equation.params)))
    return total


def largest_array(jaxpr: Jaxpr) -> int:
    """The size of the largest array, on which a piece of a solver makes only a few operations."""
    largest = max((getattr(v.aval, "size", 0) for v in jaxpr.invars), default=0)
    for equation in jaxpr.eqns:
        inner = map(largest_array, jaxprs_in_params(equation.params))
        largest = max(largest, *(getattr(v.aval, "size", 0) for v in equation.outvars), *inner, 0)
    return largest
