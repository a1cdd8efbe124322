"""Brings the arrays of a state of any released format to the present one, a step at a time.

A step reads nothing of the present code, so it never changes once it is released. It recognises its
format by the names of the arrays, as the version of a state may be traced.
"""

import itertools
from collections.abc import Callable, Iterator

import jax.numpy as jnp

from cgjax.checkpoints import to_2, to_4, to_5
from cgjax.checkpoints.renaming import Arrays, is_under, renamed

# Each step is listed under the format that it leads to.
STEPS = {2: to_2, 4: to_4, 5: to_5}


def upgraded(arrays: Arrays) -> Arrays:
    """The arrays in the present format, perhaps with optional parts that the solve lacks."""
    prefix, own, others = _split(arrays)
    for step in STEPS.values():
        if step.applies(own):
            own = step.upgraded({name: jnp.asarray(leaf) for name, leaf in own.items()})
    # Before format 5, a solver did not record the stationarity of its iterate.
    unknown = renamed(own, [("iterate-g", "stationarity")] if prefix == "loop-" else [])
    unknown = {name: jnp.full_like(g, jnp.nan) for name, g in unknown.items() if name not in others}
    # Nor did the result that it had reached have these counts.
    unknown |= {
        f"reached-{name}": jnp.copy(own[name])
        for name in to_5.COUNTS
        if name in own and f"reached-{name}" not in others
    }
    return unknown | others | {prefix + name: leaf for name, leaf in own.items()}


def upgraded_like(arrays: Arrays, like: Callable[[], Arrays]) -> Arrays:
    """`upgraded`, with only the optional parts of the fresh state that `like` gives."""
    new = upgraded(arrays)
    if new.keys() == arrays.keys():
        return new
    optional, wanted = [_split(new)[0] + name for name in to_5.OPTIONAL], like()
    return {
        name: leaf for name, leaf in new.items() if name in wanted or not is_under(name, *optional)
    }


def earlier_names(like: Arrays, version: int) -> Iterator[list[str]]:
    """Each way in which that format may have named such a state, in the order of its leaves."""
    prefix, own, others = _split(like)
    candidates = [list(own)]
    for leads_to in sorted(STEPS, reverse=True):
        if version < leads_to:
            candidates = list(itertools.chain(*map(STEPS[leads_to].earlier_names, candidates)))
    added = "stationarity", *(f"reached-{name}" for name in to_5.COUNTS)
    kept = [name for name in others if not is_under(name, *added)]
    return (sorted(kept + [prefix + name for name in names]) for names in candidates)


def _split(arrays: Arrays) -> tuple[str, Arrays, Arrays]:
    """The prefix of a solver's loop or an optax transformation, its arrays, and all the others."""
    prefix = "loop-" if "loop-phase" in arrays else "cg-"
    own = {
        name.removeprefix(prefix): leaf for name, leaf in arrays.items() if name.startswith(prefix)
    }
    return prefix, own, {name: leaf for name, leaf in arrays.items() if not name.startswith(prefix)}
