"""From format 4 to format 5, in which the certificate has replaced the probes and the unblocker.

What those two were doing is forgotten. Some solves also kept a mean of their iterates, apart from
the point that their line began at. That point becomes the iterate. Restarts are counted from here
on, and the earlier entries of a history have no count of calls.
"""

import jax.numpy as jnp

from cgjax.checkpoints.renaming import Arrays, is_under, renamed

SEARCH, REFRESH, SOLVING = 0, 3, 1
UNBLOCKER = "stage blocked length holding r_r spacing products misses"
UNBLOCKER_VECTORS = "step residual conjugate"
PROBES = (
    "earliest promising_norm least_curvature value_noise level level_since "
    "probe-test probe-seed probe-x0_max probe-floor_factor probe-opposite"
)
LAST_STEP = "alpha length curvature quadratic next_length no_valley"
STAGES = ("stepper-factor", "stepper-estimated")
COUNTS = ("nrestart", "history-njev")
DROPPED = (
    "schedule-precision",
    "stepper-newton",
    "stepper-base",
    "stepper-apart",
    "stepper-last",
    "stepper-path-greatest_fall",
)
# `upgraded` cannot tell whether a solve has these parts, and so gives them to every solve.
OPTIONAL = (
    "schedule-inquiry-length",
    "schedule-inquiry-repeats",
    "schedule-inquiry-last_bend",
    "schedule-inquiry-found_lower",
    "schedule-inquiry-slides",
    "schedule-inquiry-search",
    "stepper-blocks",
    "stepper-search-awaits_value",
    *STAGES,
)


def applies(old: Arrays) -> bool:
    """Whether these are arrays of a loop in format 4, or of an optax solver in format 4 or 5."""
    return "phase" in old and "schedule-asked_at" not in old


def upgraded(old: Arrays) -> Arrays:
    """The arrays in format 5, with all of its `OPTIONAL` parts."""
    old = renamed(old, [("stepper-inner", "stepper"), *((name, name) for name in old)])
    new = {name: leaf for name, leaf in old.items() if not is_under(name, *DROPPED)}
    new |= renamed(old, [("stepper-base", "iterate")])
    zero, count = jnp.zeros_like(old["iterate-norm"]), jnp.zeros_like(old["phase"])
    no, x = jnp.zeros_like(count, bool), renamed(new, [("iterate-x", "x")])
    added = {"stepper-search-awaits_value": no}
    if "status" not in old:
        return added | new

    added |= {} if "stepper-path-radius" in old else {"nrestart": count}
    added |= with_counts(old)
    if "stepper-newton-stage" in old:
        # The unblocker's point is no trial of the line, so the iterate is evaluated instead.
        was_solving = (old["stepper-newton-stage"] == SOLVING) & (old["phase"] == SEARCH)
        new["phase"] = jnp.where(was_solving, REFRESH, old["phase"])
        for name, block in renamed(x, [("x", "point")]).items():
            in_lane = jnp.expand_dims(was_solving, range(was_solving.ndim, block.ndim))
            new[name] = jnp.where(in_lane, block, old[name])
    inquiry = {
        "length": zero,
        "repeats": count,
        "last_bend": zero,
        "found_lower": no,
        "slides": ~no,
    }
    inquiry |= {
        "search-leg": count,
        "search-fall": zero,
        "search-goal": zero,
        "search-products": count,
    }
    for vector in ("search-step", "search-residual"):
        inquiry |= {
            name: jnp.zeros_like(block) for name, block in renamed(x, [("x", vector)]).items()
        }
    if "schedule-precision-level" in old:
        inquiry |= {f"survey-{name}": no for name in ("is_due", "is_stationary", "is_plateau")}
        inquiry |= {"survey-attempts": count, "survey-blur": zero, "survey-floor": zero + 0.1}
        inquiry |= {"survey-accuracy": zero, "survey-passing_norm": zero + jnp.inf}
    added |= {f"schedule-inquiry-{name}": leaf for name, leaf in inquiry.items()}
    added |= {
        "schedule-asked_at": count,
        "stepper-blocks-lines": count,
        "stepper-blocks-length": zero,
    }
    return added | {"stepper-factor": zero + 1, "stepper-estimated": no} | new


def with_counts(old: Arrays) -> Arrays:
    """The column of calls for the history among these arrays, if there is one."""
    return (
        {"history-njev": jnp.full_like(old["history-fun"], jnp.nan)} if "history-fun" in old else {}
    )


def earlier_names(names: list[str]) -> list[list[str]]:
    """What format 4 may have called these arrays. The first answer has no parts that 3 lacked."""
    plain = [name for name in names if not is_under(name, *OPTIONAL, *COUNTS, "schedule")]
    if "status" not in names:
        return [plain]
    plain.append("schedule-failures")
    if "schedule-inquiry-survey-floor" in names:
        plain += [f"schedule-precision-{name}" for name in PROBES.split()]
    if "stepper-path-radius" in names:
        last = [f"stepper-last-{name}" for name in LAST_STEP.split()]
        return [[*plain, *last, "stepper-path-greatest_fall"]]
    blocks = [name.removeprefix("point") for name in names if is_under(name, "point")]
    unblocker = [f"stepper-newton-{name}" for name in UNBLOCKER.split()]
    unblocker += [
        f"stepper-newton-{name}{block}" for name in UNBLOCKER_VECTORS.split() for block in blocks
    ]
    base = [f"stepper-base-{name}{block}" for name in "xg" for block in blocks]
    mean = [
        "stepper-apart",
        *base,
        *(f"stepper-base-{name}" for name in ("value", "norm", "estimated")),
    ]
    wrapper = list(STAGES) if "stepper-factor" in names else mean
    unwrapped = [plain, plain + unblocker]
    wrapped = [[name.replace("stepper-", "stepper-inner-") for name in own] for own in unwrapped]
    return unwrapped + [own + wrapper for own in wrapped]
