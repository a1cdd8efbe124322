"""From formats 2 and 3 to format 4, which grouped the arrays by the part that owns them.

Format 3 held a mean of the iterates in some solves. It may lie above the iterate, and is dropped.
"""

import jax.numpy as jnp

from cgjax.checkpoints.renaming import Arrays, is_under, renamed, unrenamed

MEAN = "termination-smoothing"
UNCHANGED = "point phase iterate records status nit nfev njev history updates"
RENAMED = (
    ("iterate-interpolated", "iterate-estimated"),
    ("search-confined", "stepper-search-reach"),
    ("search-machine-noise_limit", "stepper-search-machine-ceiling"),
    ("search", "stepper-search"),
    ("descent", "stepper-descent"),
    ("recovery", "schedule-failures"),
    ("termination", "schedule"),
    *((name, name) for name in UNCHANGED.split()),
)
NOISE = ("measured", "proven", "level", "sample-alpha", "sample-value", "sample-slope")
ADDED = (
    "stepper-search-size",
    "stepper-search-noise",
    "stepper-landing",
    "gate",
    "records-x0_max",
    "schedule-precision-promising_norm",
    "schedule-precision-probe-opposite",
)


def applies(old: Arrays) -> bool:
    """Whether these are arrays of a line search in format 2 or 3."""
    return "search-alpha" in old


def upgraded(old: Arrays) -> Arrays:
    """The arrays in format 4, without the parts that only some of its solves had."""
    new = renamed({name: leaf for name, leaf in old.items() if not is_under(name, MEAN)}, RENAMED)
    value, confined = old["search-line-value"], old["search-confined"]
    noise, zero = 64 * old["search-line-eps"] * abs(value), jnp.zeros_like(value)
    new |= {f"stepper-search-noise-{name}": zero for name in NOISE}
    new |= {
        "stepper-search-noise-floor": noise,
        "stepper-search-size": zero,
        "stepper-search-reach": jnp.where(confined, zero + 1, 10),
        "stepper-landing": jnp.zeros_like(confined),
    }
    if "search-machine-settling" in old:
        new["stepper-search-machine-ceiling"] = value + noise
    if "status" in old:
        new["gate-reference"] = old["records-best_iterate_merit"]
        new["records-x0_max"] = old["search-line-x_max"]
    return new


def earlier_names(names: list[str]) -> list[list[str]]:
    """What formats 2 and 3 called these arrays, without the mean and with it."""
    if "phase" not in names:
        return [names]
    old = unrenamed((name for name in names if not is_under(name, *ADDED)), RENAMED)
    mean = [
        name.replace("iterate", MEAN) for name in names if is_under(name, "iterate-x", "iterate-g")
    ]
    return [old, old + mean]
