"""The square systems among CUTEst's nonlinear equations, as `sif2jax` defines them."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.cutest import family
from benchmarks.problems.systems import System

LARGEST = 11_000
COSTLY = frozenset(["BRATU2DT"])  # over 4 ms a call


def square_systems() -> list[System]:
    """The 58 with as many equations as unknowns, once the fixed unknowns are taken out."""
    sources = family("_nonlinear_equations").nonlinear_equations_problems
    systems = (_as_system(p) for p in sorted(sources, key=lambda p: p.name) if p.name not in COSTLY)
    return [system for system in systems if system is not None]


def moved(system: System, seed: int = 0) -> System:
    """The system with normal noise of 1% on each entry of its start, or of 0.01 on a zero."""
    x0 = np.asarray(system.x0)
    noise = np.random.default_rng([seed, zlib.crc32(system.name.encode())]).normal(size=x0.size)
    return system._replace(x0=jnp.asarray(x0 + 0.01 * noise * np.where(x0 == 0, 1, x0)))


def _as_system(source: Any) -> System | None:
    start = np.array(source.y0, float)
    if start.size > LARGEST:
        return None
    equations = jax.eval_shape(source.constraint, start)[0].size
    if equations > start.size:
        return None
    free, bounds = np.arange(start.size), source.bounds
    if bounds is not None:  # those that fix no unknown are ignored, as SciPy's `root` has none
        lower, upper = map(np.asarray, bounds)
        start, free = np.where(lower == upper, lower, start), np.flatnonzero(lower != upper)
    if equations != free.size:
        return None

    def field(x: jax.Array) -> jax.Array:
        whole = x if free.size == start.size else jnp.asarray(start).at[free].set(x)
        return source.constraint(whole)[0].ravel()

    return System(source.name, field, jnp.asarray(start[free]))
