"""Random convex problems with constraints, built around a known solution, at random scales.

In the offset z from the solution, there is one linear equality and there are four inequalities,
slack − curve(aᵀz) − bend·‖z‖² ≥ 0, of which two have no slack. The linear part of f is chosen to
meet the KKT conditions at z = 0 with given multipliers, so that is the only solution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

SIZE = 5


class Family(NamedTuple):
    """One kind of difficulty.

    Attributes:
        bowl: The convex part of f in one unknown, with value and slope 0 at 0.
        curve: A convex function with value 0 and slope 1 at 0.
        bend: The curvature that all inequalities share.
        spread: The ratio of the greatest to the least weight of a bowl.
        pull: The size of the multipliers. If it is negative, f is unbounded below.
        second_row: The second inequality's a is this multiple of the first's, unless it is 0.
        gap: The second inequality's slack. If it is negative, there is no feasible point.
        offset: This is added to f and to each row, and subtracted from the rows again.
        reach: The largest entry of z at a start.
    """

    bowl: Callable[[jax.Array], jax.Array] = lambda t: t**2
    curve: Callable[[jax.Array], jax.Array] = lambda t: t
    bend: float = 0.0
    spread: float = 10.0
    pull: float = 1.0
    second_row: float = 0.0
    gap: float = 0.0
    offset: float = 0.0
    reach: float = 10.0

    @property
    def has_solution(self) -> bool:
        return self.pull >= 0 and self.gap >= 0


FAMILIES = {
    "polytope": Family(),
    "ill-conditioned": Family(spread=1e3),
    "linear on balls": Family(bowl=jnp.zeros_like, bend=1.0),
    "steep rows": Family(curve=lambda t: jnp.expm1(5 * t) / 5, reach=1.5),
    "steep f": Family(bowl=lambda t: jnp.cosh(3 * t) - 1, reach=3.0),
    "rows with a domain": Family(curve=lambda t: -jnp.log1p(-t), reach=0.4),
    "f with a domain": Family(bowl=lambda t: -jnp.log1p(-(t**2)), reach=0.4),
    "redundant": Family(second_row=1.0),
    "two inequalities for an equality": Family(second_row=-1.0),
    "weakly active": Family(pull=0.0, bend=0.1),
    "large multipliers": Family(pull=100.0),
    "cancellation": Family(offset=30.0),
    "infeasible": Family(second_row=-1.0, gap=-0.1, bend=0.1),
    "unbounded": Family(bowl=jnp.zeros_like, pull=-1.0),
}


class Instance(NamedTuple):
    """The numbers of one problem, or of a batch. The solution is x = `unit`·`centre`."""

    centre: Any
    unit: Any
    rotation: Any
    weights: Any
    rows: Any
    slacks: Any
    multipliers: Any
    value_scale: Any
    row_scales: Any


def objective(x: jax.Array, p: Instance, index: jax.Array) -> jax.Array:
    """f for the family at this index."""

    def of(family: Family) -> Callable[[jax.Array], jax.Array]:
        return lambda t: jnp.sum(p.weights * family.bowl(t)) + family.offset

    z = x / p.unit - p.centre
    bowls = jax.lax.switch(index, [*map(of, FAMILIES.values())], p.rotation @ z)
    return p.value_scale * (bowls - p.multipliers @ (p.rows @ z))


def rows(x: jax.Array, p: Instance, index: jax.Array) -> jax.Array:
    """The equality, followed by the inequalities."""

    def of(family: Family) -> Callable[[jax.Array], jax.Array]:
        def values(z: jax.Array) -> jax.Array:
            along = p.rows @ z
            curved = family.curve(along[1:]) + family.bend * z @ z
            shifted = family.offset + p.slacks - jnp.concatenate([along[:1], curved])
            return jax.lax.optimization_barrier(shifted) - family.offset

        return values

    return p.row_scales * jax.lax.switch(
        index, [*map(of, FAMILIES.values())], x / p.unit - p.centre
    )


def draw(
    rng: np.random.Generator, family: Family, count: int, precision: str
) -> tuple[Any, Instance]:
    """Starts and problems. The scales of x, f and the rows span six decades; in float32, three."""
    decades = 3 if precision == "float64" else 1.5

    def scales(*shape: int) -> np.ndarray:
        return 10 ** rng.uniform(-decades, decades, (count, *shape))

    def rotations() -> np.ndarray:
        return np.linalg.qr(rng.standard_normal((count, SIZE, SIZE)))[0]

    normals = rotations() + 0.15 * rng.standard_normal((count, SIZE, SIZE))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    if family.second_row:
        normals[:, 2] = family.second_row * normals[:, 1]
    p = Instance(
        centre=rng.standard_normal((count, SIZE)) * rng.integers(2, size=(count, SIZE)),
        unit=scales(1) * 10 ** rng.uniform(-0.5, 0.5, (count, SIZE)),
        rotation=rotations(),
        weights=family.spread ** rng.uniform(size=(count, SIZE)),
        rows=normals,
        slacks=np.tile([0, 0, family.gap, 0.5, 1], (count, 1)),
        multipliers=family.pull * rng.uniform(0.5, 2, (count, SIZE)) * [1, 1, 1, 0, 0],
        value_scale=scales(),
        row_scales=scales(SIZE),
    )
    x0 = p.unit * (p.centre + family.reach * rng.uniform(-1, 1, (count, SIZE)))
    return jax.tree.map(lambda v: v.astype(precision), (x0, p))
