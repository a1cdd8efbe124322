"""A seeded generator of rough systems: steep, fenced, broken, flat or noisy, and some with no root.

Each equation is a curve in one linear function z of the unknowns, so it is known where its roots
are. Curves are written for `xp`, which is `jax.numpy` for the solver and NumPy for the oracle. The
unknowns lie along the last axis, and any axis before it is a batch.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

VARIANTS = ("plain", "scaled", "uneven", "distant", "shifted", "noisy")


class Instance(NamedTuple):
    """The random numbers that make one system of a family."""

    centre: Any  # z is zero where x / unit is this
    coupling: Any  # the weight in z of the next unknown
    steepness: Any  # from 1 to 100
    gap: Any  # from 1e-3 to 1: the way to an edge, or by how much a root is missed
    height: Any  # of a penalty, with either sign
    unit: Any
    scale: Any  # multiplies each equation
    cancelled: Any  # is added to z and subtracted again, which rounds z coarsely


Curve = Callable[[ModuleType, Any, Instance], Any]


class Family(NamedTuple):
    """A curve. If it has a root, that is at z = 0 and there is no other."""

    curve: Curve
    has_root: bool = True
    multiple: bool = False  # the slope vanishes at the root


def smooth(xp: ModuleType, z: Any, p: Instance) -> Any:
    """A rising curve whose steps from z > 0 overshoot far into z < 0."""
    return xp.arcsinh(3 * z)


def fenced(outside: Curve, has_root: bool = True, together: bool = False) -> Family:
    """`smooth` up to an edge before or behind its root. One stray z may spoil all equations."""

    def curve(xp: ModuleType, z: Any, p: Instance) -> Any:
        depth = (-p.gap if has_root else p.gap) - z
        inside = xp.all(depth < 0, -1, keepdims=True) if together else depth < 0
        return xp.where(inside, smooth(xp, z, p), outside(xp, xp.maximum(depth, 0), p))

    return Family(curve, has_root)


def power(xp: ModuleType, z: Any, exponent: Any) -> Any:
    """|z| to the exponent, with the sign of z."""
    return xp.sign(z) * xp.abs(z) ** exponent


def step(xp: ModuleType, z: Any, p: Instance) -> Any:
    """A jump from −gap to gap."""
    return xp.where(z > 0, p.gap, -p.gap)


OUTSIDE: dict[str, Curve] = {
    "NaN": lambda xp, depth, p: depth * np.nan,
    "inf": lambda xp, depth, p: depth + np.inf,
    "penalty": lambda xp, depth, p: p.height + 0 * depth,
    "sloped penalty": lambda xp, depth, p: p.height * (1 + p.steepness * depth),
}
FAMILIES: dict[str, Family] = {
    "exponential": Family(lambda xp, z, p: xp.exp(p.steepness * z / 4) - 1),
    "sinh": Family(lambda xp, z, p: xp.sinh(p.steepness * z / 4)),
    "sigmoid": Family(lambda xp, z, p: xp.tanh(p.steepness * z) + z / 100),
    "logarithm": Family(lambda xp, z, p: xp.log(1 + z / p.gap)),
    "fractional power": Family(lambda xp, z, p: power(xp, z, 1 / 3 + p.gap / 2)),
    "kink": Family(lambda xp, z, p: xp.maximum(z, p.steepness * z)),
    "touching kink": Family(lambda xp, z, p: xp.abs(z)),
    "double root": Family(lambda xp, z, p: xp.expm1(z / 2) ** 2, multiple=True),
    "triple root": Family(lambda xp, z, p: z**3, multiple=True),
    "root and tail": Family(lambda xp, z, p: z * xp.exp(-(z**2))),
    "root and pole": Family(lambda xp, z, p: z / (z + p.gap)),
    **{f"{name} outside": fenced(outside) for name, outside in OUTSIDE.items()},
    "shared penalty outside": fenced(OUTSIDE["penalty"], together=True),
    **{f"root behind {name}": fenced(outside, False) for name, outside in OUTSIDE.items()},
    "root behind shared penalty": fenced(OUTSIDE["sloped penalty"], False, together=True),
    "jump": Family(lambda xp, z, p: z + step(xp, z, p), False),
    "curved jump": Family(lambda xp, z, p: xp.expm1(3 * z) + step(xp, z, p), False),
    "pole": Family(lambda xp, z, p: 1 / z + p.steepness * z, False),
    "near miss": Family(lambda xp, z, p: z**2 + p.gap**2, False),
    "near kink": Family(lambda xp, z, p: xp.abs(z) + p.gap, False),
    "near cusp": Family(lambda xp, z, p: xp.sqrt(z) + p.gap**0.5, False),
    "tail": Family(lambda xp, z, p: xp.exp(p.steepness * (z - 1) / 4), False),
    "fenced tail": Family(
        lambda xp, z, p: xp.where(z > 0, xp.exp(-p.steepness / 4 / z), p.height), False
    ),
}


def argument(xp: ModuleType, x: Any, p: Instance) -> Any:
    """z, for each equation."""
    y = x / p.unit - p.centre
    return y + p.coupling * xp.roll(y, -1, -1)


def residual(x: jax.Array, p: Instance, index: jax.Array) -> jax.Array:
    """What the solver sees of family number `index`."""
    z = jax.lax.optimization_barrier(argument(jnp, x, p) + p.cancelled) - p.cancelled
    # The offset keeps z from being exactly zero, so that the last step is not won by luck.
    z += jnp.finfo(x.dtype).eps / 8 * p.centre
    curves = [lambda z, own=family.curve: own(jnp, z, p) for family in FAMILIES.values()]
    return p.scale * jax.lax.switch(index, curves, z)


def draw(
    rng: np.random.Generator, count: int, size: int, precision: str
) -> tuple[np.ndarray, Instance, np.ndarray]:
    """The starts, the systems and the place in `VARIANTS` of each. All starts have z > gap."""
    variant = np.arange(count) % len(VARIANTS)

    def spread(low: float, high: float, width: int = 1) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), (count, width)))

    def only(name: str, values: np.ndarray, otherwise: float) -> np.ndarray:
        return np.where((variant == VARIANTS.index(name))[:, None], values, otherwise)

    p = Instance(
        centre=rng.choice([-1, 1], (count, size)) * spread(0.3, 3, size),
        coupling=rng.choice([0, 0.3], (count, 1)),
        steepness=spread(1, 100),
        gap=spread(1e-3, 1),
        height=rng.choice([-1, 1], (count, 1)) * spread(1e2, 1e12),
        unit=only("scaled", spread(1e-12, 1e12), 1),
        scale=only("scaled", spread(1e-12, 1e12), 1) * only("uneven", spread(1e-6, 1e6, size), 1),
        cancelled=only("noisy", spread(3, 100 if precision == "float32" else 1e6), 0),
    )
    p = p._replace(centre=p.centre * only("shifted", spread(3, 30), 1))
    distance = (p.gap + spread(0.05, 1, size)) * only("distant", spread(3, 1e3), 1)
    starts = (p.centre + distance) * p.unit
    return starts.astype(precision), Instance._make(a.astype(precision) for a in p), variant
