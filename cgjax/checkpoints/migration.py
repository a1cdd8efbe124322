"""Brings the arrays of a state of format 2 or 3 to format 4. `format_1.py` gets that far.

Format 4 groups the arrays by the part of the loop that owns them. Format 3 held a mean of the
iterates in some solves. That mean may lie above the stored iterate, so a new one begins there.

The names of a solver's arrays begin with "loop-", and those of an optax transformation with "cg-".
Any array may have leading axes from `vmap`.
"""

from collections.abc import Callable, Iterable

import jax.numpy as jnp

from cgjax.checkpoints import format_1
from cgjax.checkpoints.format_1 import Arrays, renamed, split
from cgjax.linesearch.interpolation import least_noise
from cgjax.minimization.search import MAX_EXTRAPOLATION

MEAN = "termination-smoothing"
UNCHANGED = "point phase iterate records status nit nfev njev history updates"
NEW = (
    *(f"stepper-search-{key}" for key in ("size", "reach", "noise", "machine-ceiling")),
    *(f"stepper-{key}" for key in ("newton", "landing", "factor", "estimated", "base", "apart")),
    *("gate", "records-x0_max", "schedule-precision-promising_norm"),
    "schedule-precision-probe-opposite",
)


def upgraded(arrays: Arrays, like: Callable[[], Arrays]) -> Arrays:
    """The arrays in the present format. `like` gives a fresh state of the same solve."""
    prefix, old = split(arrays)
    if "search-alpha" not in old:
        return arrays
    wanted = split(like())[1]
    old = {name: jnp.asarray(leaf) for name, leaf in old.items() if not name.startswith(MEAN)}
    new = renamed(old, _table(wanted)) | _derived(old, _stepper(wanted))
    # What is new in format 4 and not derived from older arrays starts as zero.
    added = {name: new.get(name, jnp.zeros_like(wanted[name])) for name in wanted if _is_new(name)}
    new = {name: leaf for name, leaf in new.items() if not _is_new(name)} | added
    others = {name: leaf for name, leaf in arrays.items() if not name.startswith(prefix)}
    return others | {prefix + name: leaf for name, leaf in new.items()}


def earlier_names(names: Iterable[str], version: int, with_mean: bool = False) -> list[str]:
    """What an earlier format called the arrays of such a state, in the order of its leaves."""
    names = list(names)
    prefix, new = split(dict.fromkeys(names))
    if "phase" in new:
        kept = {name: None for name in new if not _is_new(name)}
        old = [*renamed(kept, [(now, then) for then, now in _table(new)]), "search-confined"]
        if f"{_stepper(new)}-search-machine-ceiling" in new:
            old.append("search-machine-noise_limit")
        if with_mean:
            vectors = [name for name in new if name.startswith(("iterate-x", "iterate-g"))]
            old += [name.replace("iterate", MEAN) for name in vectors]
        names = [name for name in names if not name.startswith(prefix)] + [prefix + n for n in old]
    return format_1.names_of(names) if version == 1 else sorted(names)


def _stepper(names: Iterable[str]) -> str:
    """Where the line search's arrays are. Continuation and smoothing hold them within theirs."""
    return "stepper-inner" if "stepper-inner-search-alpha" in names else "stepper"


def _table(names: Iterable[str]) -> list[tuple[str, str]]:
    """The beginnings of names in format 3 and now. The first that fits applies."""
    stepper = _stepper(names)
    return [
        ("iterate-interpolated", "iterate-estimated"),
        ("search-confined", f"{stepper}-search-reach"),
        ("search-machine-noise_limit", f"{stepper}-search-machine-ceiling"),
        ("search", f"{stepper}-search"),
        ("descent", f"{stepper}-descent"),
        ("recovery", "schedule-failures"),
        ("termination", "schedule"),
        *((name, name) for name in UNCHANGED.split()),
    ]


def _is_new(name: str) -> bool:
    """Whether format 3 has no array with the same meaning."""
    return name.replace("stepper-inner-", "stepper-").startswith(NEW)


def _derived(old: Arrays, stepper: str) -> Arrays:
    """The arrays of format 4 that must not start as zero. Not every solve has them all."""
    value, confined = old["search-line-value"], old["search-confined"]
    noise, one = least_noise(old["search-line-eps"], value), jnp.ones_like(value)
    iterate = {name: leaf for name, leaf in old.items() if name.startswith("iterate-")}
    table = [("iterate-interpolated", "stepper-base-estimated"), ("iterate", "stepper-base")]
    return renamed(iterate, table) | {
        f"{stepper}-search-reach": jnp.where(confined, one, MAX_EXTRAPOLATION),
        f"{stepper}-search-noise-floor": noise,
        f"{stepper}-search-machine-ceiling": value + noise,
        "stepper-factor": one,
        "gate-reference": old.get("records-best_iterate_merit"),
        "records-x0_max": old["search-line-x_max"],
        "schedule-precision-promising_norm": jnp.inf * one,
    }
