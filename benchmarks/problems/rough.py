"""A seeded generator of rough problems: steep walls, penalties, barriers, kinks and noise.

Each landscape is written for `xp`, which is `jax.numpy` for the solver and NumPy for the oracle.
The unknowns lie along the last axis, and any axes before it are a batch.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

VARIANTS = ("plain", "scaled", "offset", "distant", "noisy")


class Instance(NamedTuple):
    """The random numbers that make one problem of a landscape."""

    matrix: Any  # square, with singular values from 1 to 30 at most
    centre: Any  # positive, and near enough to zero that steps overshoot into x < 0
    height: Any  # of a penalty
    steepness: Any
    unit: Any  # the landscape is a function of x / unit
    scale: Any  # and is multiplied by this
    offset: Any  # which is added before that
    noise: Any  # the size of the random error in the landscape's value
    cancelled: Any  # is added and subtracted again, which rounds the value coarsely


class Family(NamedTuple):
    """A landscape. It is `smooth` if it has a smooth minimum inside its domain."""

    landscape: Callable[[ModuleType, Any, Instance], Any]
    smooth: bool = True
    distant: bool = True  # whether it is finite, and not flat, a thousand times farther out


def residuals(xp: ModuleType, x: Any, p: Instance) -> Any:
    """Linear functions that vanish at the centre."""
    return xp.sum(p.matrix * (x - p.centre)[..., None, :], -1)


def bowl(xp: ModuleType, x: Any, p: Instance) -> Any:
    """A convex quadratic."""
    return xp.sum(residuals(xp, x, p) ** 2, -1)


def soft_bowl(xp: ModuleType, x: Any, p: Instance) -> Any:
    """A convex function that grows only linearly far from the centre."""
    return xp.sum(xp.sqrt(1 + residuals(xp, x, p) ** 2), -1)


def fenced(outside: Callable[..., Any], inside: Callable[..., Any] = bowl) -> Family:
    """`inside` where every unknown is positive, and `outside` elsewhere."""
    return Family(lambda xp, x, p: xp.where(xp.all(x > 0, -1), inside(xp, x, p), outside(xp, x, p)))


def behind_plane(xp: ModuleType, x: Any, p: Instance) -> Any:
    """A penalty beyond an oblique plane that passes close to the centre."""
    depth = xp.sum(xp.abs(p.matrix[..., 0, :]) * (x - p.centre / 2), -1)
    depth = xp.maximum(depth, xp.min(x, -1) - 0.1)  # The starts are inside too.
    return xp.where(depth > 0, bowl(xp, x, p), p.height)


def oblique_wall(xp: ModuleType, x: Any, p: Instance) -> Any:
    """A bowl whose centre is cut off by a steep ramp."""
    depth = xp.sum(xp.abs(p.matrix[..., 0, :]) * (x - 0.09), -1)
    return bowl(xp, x + 0.5, p) + p.height * xp.maximum(-depth, 0)


def atoms(xp: ModuleType, x: Any, p: Instance) -> Any:
    """A Lennard-Jones cluster with one more atom at the origin. The atoms overlap at the start."""
    places = xp.reshape(x / 4, (*x.shape[:-1], -1, 3))
    places = xp.concatenate([places, xp.zeros_like(places[..., :1, :])], -2)
    i, j = np.triu_indices(places.shape[-2], 1)
    sixth = xp.sum((places[..., i, :] - places[..., j, :]) ** 2, -1) ** -3
    return 4 * xp.sum(sixth**2 - sixth, -1)


def walls(xp: ModuleType, x: Any, p: Instance) -> Any:
    """An exponential wall in each unknown."""
    z = p.steepness[..., None] * (x - p.centre)
    return xp.sum(xp.exp(z) - z, -1) + bowl(xp, x, p)


def likelihood(xp: ModuleType, x: Any, p: Instance) -> Any:
    """The negative log-likelihood of normal samples, in their mean and their deviations."""
    mean, deviations = x[..., :1], x[..., 1:]
    spread = (mean - 3) ** 2 + (p.centre[..., 1:] / 4) ** 2
    return xp.sum(xp.log(deviations) + spread / (2 * deviations**2), -1)


def valley(xp: ModuleType, x: Any, p: Instance) -> Any:
    """Rosenbrock's function."""
    return xp.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2, -1)


def ripples(xp: ModuleType, x: Any, p: Instance) -> Any:
    """A bowl with many local minima."""
    return bowl(xp, x, p) + 10 * xp.sum(1 - xp.cos(p.steepness[..., None] * x), -1)


def _shortfall(xp: ModuleType, x: Any) -> Any:
    return xp.sum(xp.maximum(-x, 0), -1)


FAMILIES = {
    "atoms": Family(atoms, distant=False),
    "walls": Family(walls, distant=False),
    "valley": Family(valley),
    "ripples": Family(ripples),
    "likelihood": Family(likelihood),
    "log barrier": Family(lambda xp, x, p: bowl(xp, x, p) - 0.01 * xp.sum(xp.log(x), -1)),
    "entropy": Family(lambda xp, x, p: bowl(xp, x, p) + 0.1 * xp.sum(x * xp.log(x), -1)),
    "power 1.5": Family(lambda xp, x, p: bowl(xp, x - 0.4, p) + 0.1 * xp.sum(x**1.5, -1)),
    "square root": Family(lambda xp, x, p: bowl(xp, x, p) - 0.1 * xp.sum(xp.sqrt(x), -1)),
    "NaN outside": fenced(lambda xp, x, p: xp.nan),
    "inf outside": fenced(lambda xp, x, p: xp.inf),
    "constant penalty": fenced(lambda xp, x, p: p.height),
    "added penalty": fenced(lambda xp, x, p: bowl(xp, x, p) + p.height),
    "sloping penalty": fenced(lambda xp, x, p: bowl(xp, x, p) + p.height + _shortfall(xp, x) / 1e3),
    "curved penalty": fenced(lambda xp, x, p: p.height + 0.01 * xp.sum(x**2, -1)),
    "counted penalty": fenced(lambda xp, x, p: bowl(xp, x, p) + p.height * xp.sum(x <= 0, -1)),
    "soft bowl, penalty": fenced(lambda xp, x, p: p.height + soft_bowl(xp, x, p), soft_bowl),
    "oblique penalty": Family(behind_plane),
    "exact penalty": Family(lambda xp, x, p: bowl(xp, x, p) + p.height * _shortfall(xp, x)),
    "minimum on the edge": fenced(
        lambda xp, x, p: p.height, lambda xp, x, p: bowl(xp, x + 0.3, p)
    )._replace(smooth=False),
    "minimum at a wall": Family(
        lambda xp, x, p: bowl(xp, x + 0.3, p) + p.height * _shortfall(xp, x), smooth=False
    ),
    "minimum at an oblique wall": Family(oblique_wall, smooth=False),
    "minimum at a step": Family(
        lambda xp, x, p: bowl(xp, x + 0.3, p) + p.height * (x[..., 0] < 0), smooth=False
    ),
    "kinks": Family(lambda xp, x, p: xp.sum(xp.abs(residuals(xp, x, p)), -1), smooth=False),
    "one kink": Family(lambda xp, x, p: bowl(xp, x, p) + 30 * xp.abs(x[..., 0] - 1), smooth=False),
    "largest residual": Family(lambda xp, x, p: xp.max(residuals(xp, x, p) ** 2, -1), smooth=False),
    "cusp": Family(
        lambda xp, x, p: bowl(xp, x, p) + xp.sum(xp.sqrt(xp.abs(x - 1)), -1), smooth=False
    ),
}


def exact(family: Family, x: np.ndarray, p: Instance) -> np.ndarray:
    """The objective without its noise, by NumPy."""
    with np.errstate(all="ignore"):
        return p.scale * (family.landscape(np, x / p.unit[..., None], p) + p.offset)


def objective(x: jax.Array, p: Instance, index: jax.Array) -> jax.Array:
    """The objective of the family with this index, as the solver sees it."""
    z = x / p.unit
    landscapes = [
        lambda z, own=own: own.landscape(jnp, z, p).astype(z.dtype) for own in FAMILIES.values()
    ]
    value = (jax.lax.switch(index, landscapes, z) + p.cancelled) - p.cancelled
    error = jax.lax.stop_gradient(jnp.sin(jnp.sum(z * jnp.cos(z)) / jnp.finfo(z.dtype).eps))
    return p.scale * (value + p.noise * error + p.offset)


def draw(
    rng: np.random.Generator, family: Family, count: int, size: int, dtype: Any
) -> tuple[np.ndarray, Instance, np.ndarray]:
    """Starts inside the domain, their problems, and the index of each one's variant."""

    def powers(low: float, high: float, *shape: int) -> np.ndarray:
        return 10 ** rng.uniform(low, high, (count, *shape))

    variant = np.arange(count) % len(VARIANTS)
    _, scaled, offset, distant, noisy = (variant == i for i in range(len(VARIANTS)))
    left, right = np.linalg.qr(rng.standard_normal((2, count, size, size)))[0]
    eps, coarse = np.finfo(dtype).eps, rng.random(count) < 0.5
    distance = np.where(distant & family.distant, powers(1, 3), 1)
    p = Instance(
        matrix=left * powers(0, 1.5, 1, size) @ right,
        centre=powers(-1.5, -0.3, size),
        height=powers(6, 12)
        * distance**2,  # A penalty marks a domain only if it is above the start.
        steepness=powers(0, 1),
        unit=np.where(scaled, powers(-3, 3), 1),
        scale=np.where(scaled, powers(-12, 12), 1),
        offset=np.where(offset, powers(0, -np.log10(eps) - 3) * rng.choice([-1, 1], count), 0),
        noise=np.where(noisy & ~coarse, powers(np.log10(eps) + 1, -3), 0),
        cancelled=np.where(noisy & coarse, powers(1, -np.log10(eps) - 3), 0),
    )
    starts = rng.uniform(0.1, 5, (count, size)) * (p.unit * distance)[:, None]
    return starts.astype(dtype), Instance._make(a.astype(dtype) for a in p), variant
