"""The CUTEst problems, as the `sif2jax` package defines them."""

import importlib
import importlib.util
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Left out of the unconstrained collection: one evaluation takes too long.
COSTLY = frozenset(
    [
        "CYCLIC3LS",
        "CYCLOOCFLS",
        "DMN15102LS",
        "DMN15103LS",
        "INDEFM",
        "INTEQNELS",
        "VESUVIALS",
        "VESUVIOLS",
        "VESUVIOULS",
        "YATP1CLS",
        "YATP1LS",
    ]
)


class Problem(NamedTuple):
    """An objective with its standard start and, if it has any, its bounds."""

    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: jax.Array
    bounds: tuple[jax.Array, jax.Array] | None = None


def family(name: str) -> types.ModuleType:
    """Import one family of `sif2jax`. Its top package builds them all, which takes minutes."""
    if "sif2jax" not in sys.modules:
        spec = importlib.util.find_spec("sif2jax")
        if spec is None or not spec.submodule_search_locations:
            raise ImportError('The CUTEst problems need sif2jax: pip install ".[bench]"')
        root = spec.submodule_search_locations[0]
        for package, path in (("sif2jax", root), ("sif2jax.cutest", f"{root}/cutest")):
            sys.modules[package] = types.ModuleType(package)
            sys.modules[package].__path__ = [path]
        bases = vars(importlib.import_module("sif2jax._problem"))
        vars(sys.modules["sif2jax"]).update(
            {k: bases[k] for k in bases if k.startswith("Abstract")}
        )
    return importlib.import_module(f"sif2jax.cutest.{name}")


def as_problem(source: Any) -> Problem:
    """Convert a `sif2jax` problem."""
    args = source.args
    bounds = getattr(source, "bounds", None)
    if bounds is not None and not any(jnp.isfinite(side).any() for side in bounds):
        bounds = None  # as some of the unconstrained problems have them
    return Problem(
        source.name,
        lambda x: source.objective(x, args),
        jnp.asarray(source.y0, float),
        None if bounds is None else (jnp.asarray(bounds[0], float), jnp.asarray(bounds[1], float)),
    )


def moved_start(x0: np.ndarray, size: float, seed: int) -> np.ndarray:
    """x0 with each entry moved at random by about `size`·max(|x|, 0.01)."""
    noise = np.random.default_rng(seed).standard_normal(x0.shape)
    return x0 + size * np.maximum(np.abs(x0), 0.01) * noise


def unconstrained() -> dict[str, Any]:
    """The unconstrained `sif2jax` problems by name."""
    sources = family("_unconstrained_minimisation").unconstrained_minimisation_problems
    return {p.name: p for p in sorted(sources, key=lambda p: p.name) if p.name not in COSTLY}


def bounded() -> dict[str, Any]:
    """The `sif2jax` problems with bounds and no other constraints, by name."""
    sources = (
        *family("_bounded_minimisation").bounded_minimisation_problems,
        *family("_quadratic_problems").bounded_quadratic_problems,
    )
    return {p.name: p for p in sorted(sources, key=lambda p: p.name)}


def select(sources: dict[str, Any], quick: bool, largest: float) -> list[str]:
    """The names of the problems up to a size; if `quick`, every tenth of at most 1000 unknowns."""
    largest = min(largest, 1000) if quick else largest
    names = [name for name, source in sources.items() if source.num_variables() <= largest]
    return names[::10] if quick else names
