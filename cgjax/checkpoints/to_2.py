"""From format 1 to format 2, which renamed most arrays. Format 3 can read that as it is."""

import jax
import jax.numpy as jnp

from cgjax.checkpoints.renaming import Arrays, renamed, unrenamed

RENAMED = (
    ("trial", "point"),
    ("steering", "updates"),
    ("last", "search-last"),
    ("search-state", "search-machine"),
    ("position-line", "search-line"),
    ("position-straight", "search-kink"),
    ("position-estimated", "iterate-interpolated"),
    ("position-heading-d-primal", "search-d"),
    ("position-heading-d-dual", "descent-dual_d"),
    ("position-heading-memory-diagonal", "descent-scaling-diagonal"),
    ("position-heading-memory-uneven", "descent-scaling-uneven"),
    ("position-heading-memory-gamma", "descent-scaling-gamma"),
    *((f"position-heading-memory-{key}", f"descent-{key}") for key in ("w", "y", "s_y", "pairs")),
    *((f"position-heading-{key}", f"descent-{key}") for key in ("steps", "z", "older")),
    *((f"position-{key}", f"iterate-{key}") for key in ("x", "g", "aux")),
    ("records-least_norm", "records-norm_mark"),
    ("probation-checks-made", "termination-precision-probe-seed"),
    ("probation-checks-earliest", "termination-precision-earliest"),
    ("probation-least_curvature", "termination-precision-least_curvature"),
    ("probation-lenient", "termination-precision-probe-test"),
    ("probation-value", "termination-precision-level"),
)
RENAMED_IN_DIRECTION = (
    ("heading-d-primal", "d"),
    ("heading-steps", "descent-steps"),
    ("heading-older", "descent-older"),
)
KEPT = "phase status nit nfev njev history search-alpha search-trials x g"
KEPT_RECORDS = "best_x best_merit best_iterate_merit peak_norm progress_at"
UNCHANGED = [(key, key) for key in (*KEPT.split(), *(f"records-{k}" for k in KEPT_RECORDS.split()))]


def applies(old: Arrays) -> bool:
    """Whether these are arrays of format 1."""
    return any(name.endswith("heading-steps") for name in old)


def upgraded(old: Arrays) -> Arrays:
    """The arrays in format 2."""
    new = renamed(old, [*(RENAMED if "phase" in old else RENAMED_IN_DIRECTION), *UNCHANGED])
    if "phase" in new:
        _complete_search(new)
    if "descent-pairs" in new:
        _complete_memory(new)
    if "status" in new:
        _complete_termination(new)
    return new


def earlier_names(names: list[str]) -> list[list[str]]:
    """What format 1 called these arrays."""
    old = unrenamed(names, [*(RENAMED if "phase" in names else RENAMED_IN_DIRECTION), *UNCHANGED])
    if "descent-pairs" in names:
        old += ["position-heading-steps", "position-heading-memory-relative"]
    return [old]


def _complete_search(state: Arrays) -> None:
    state["iterate-value"] = state["search-line-value"]
    state["iterate-norm"] = state["search-line-g_max"]
    state["search-steepest"] = state["descent-steps"] == 0
    state["search-failed"] = state["search-confined"] = jnp.zeros_like(state["search-steepest"])


def _complete_memory(state: Arrays) -> None:
    """Convert the pairs of L-BFGS so that they give the same matrix H.

    After a restart along steepest descent, format 1 still held pairs that it was about to drop.
    """
    learned = state.pop("descent-steps") > 0
    overruled = ~learned & (state["descent-pairs"] > 0)
    pairs, s_y = jnp.where(learned, state["descent-pairs"], 0), state["descent-s_y"]
    gamma = jnp.where(learned, state["descent-scaling-gamma"], 1)

    def latest(rows: jax.Array) -> jax.Array:
        slot = per_lane((pairs - 1) % s_y.shape[-1], rows)
        return jnp.take_along_axis(rows, slot, pairs.ndim).squeeze(pairs.ndim)

    def per_lane(scalar: jax.Array, block: jax.Array) -> jax.Array:
        return jnp.expand_dims(scalar, range(scalar.ndim, block.ndim))

    state["descent-latest-s_y"] = latest_s_y = jnp.where(learned, latest(s_y), 1)
    blocks = [name.removeprefix("descent-w") for name in state if name.startswith("descent-w-")]
    for block in blocks:
        w = state[f"descent-w{block}"]
        state[f"descent-w{block}"] = w = jnp.where(per_lane(learned, w), w, 0)
        state[f"descent-latest-y{block}"] = y = latest(state[f"descent-y{block}"])
        state[f"descent-latest-s{block}"] = latest(w) * per_lane(latest_s_y, y).astype(w.dtype)
        if (h := state.get(f"descent-scaling-diagonal{block}")) is not None:
            factor = jnp.where(state["descent-scaling-uneven"], gamma, 1).astype(h.dtype)
            h = jnp.where(per_lane(overruled, h), 1, per_lane(factor, h) * h)
            state[f"descent-scaling-diagonal{block}"] = h
    state["descent-pairs"], state["descent-scaling-gamma"] = pairs, gamma
    state["descent-scaling-pairs"] = pairs


def _complete_termination(state: Arrays) -> None:
    passes, value = state["njev"], state["iterate-value"]
    state["recovery"] = jnp.zeros_like(passes)
    state["records-merit_mark"] = state["records-best_merit"]
    if (lenient := state.get("termination-precision-probe-test")) is not None:
        precision = {
            "probe-test": jnp.where(lenient, 2, 0).astype(jnp.int32),
            "probe-x0_max": state["search-line-x_max"],
            "probe-floor_factor": jnp.ones_like(value),
            "earliest": state["termination-precision-earliest"] - state["nit"] + passes,
            "value_noise": jnp.zeros_like(value),
            "level_since": passes,
        }
        state |= {f"termination-precision-{name}": leaf for name, leaf in precision.items()}
