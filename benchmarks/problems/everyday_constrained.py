"""Problems with constraints on data as people have them, with their solutions in float64 NumPy.

The data are offset by years, Unix times or wavelengths, are in SI units, or are counts. The starts
are ones or zeros, and some unknowns are fixed by equal bounds. Each solution and its multipliers
come from a closed form or from SciPy, for the data as they are after rounding to the precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

Data = dict[str, Any]
# The decades that the unknowns span. In float32 the squares of gradients must be representable.
DECADES = {"float64": (-25, 12), "float32": (-9, 9)}


class Dice(NamedTuple):
    """Draws the numbers of one problem."""

    rng: np.random.Generator
    size: int
    precision: str

    def scale(self, power: float = 1.0) -> float:
        """A unit of the unknowns, of which the problem takes up to `power` times the square."""
        return 10 ** (self.rng.uniform(*DECADES[self.precision]) / power)

    def normal(self) -> np.ndarray:
        return self.rng.standard_normal(self.size)

    def spread(self) -> np.ndarray:
        """Positive numbers within a factor of ten of each other."""
        return 10 ** self.rng.uniform(-0.5, 0.5, self.size)

    def rounded(self, values: Any) -> np.ndarray:
        """The values as the solver will be given them."""
        return np.asarray(values, self.precision).astype(float)


class Solution(NamedTuple):
    """The truth about a problem.

    Attributes:
        x: The only minimum.
        multipliers: Its multipliers, which are unique.
        unit: The size by which to judge an error in each unknown.
    """

    x: np.ndarray
    multipliers: np.ndarray
    unit: Any


class Family(NamedTuple):
    """One kind of problem. Every one has a solution.

    Attributes:
        draw: Draws the data, and solves the problem. The data may hold "lower" and "upper" bounds.
        kind: Whether the rows are "eq" or "ineq".
        sizes: The numbers of unknowns that it comes in.
        starts: The values that a start may have in all its entries.
        held_back: Whether it was kept out of all tuning.
    """

    fun: Callable[[jax.Array, Data], jax.Array]
    rows: Callable[[jax.Array, Data], jax.Array]
    draw: Callable[[Dice], tuple[Data, Solution]]
    kind: str = "ineq"
    sizes: tuple[int, ...] = (2, 30, 300)
    starts: tuple[float, ...] = (0.0, 1.0)
    held_back: bool = False


def _squares(x: jax.Array, data: Data) -> jax.Array:
    return jnp.sum(((x - data["y"]) / data["sigma"]) ** 2)


def _sigma(dice: Dice, scale: float) -> np.ndarray:
    """Half of all sums of squares are in the units of the data, and half are a χ²."""
    return dice.rounded(scale if dice.rng.integers(2) else 1.0)


def _isotonic(dice: Dice) -> tuple[Data, Solution]:
    """A rising sequence nearest to counts, or to measurements in any unit."""
    ramp = np.linspace(0, 1, dice.size)
    if dice.rng.integers(2):
        scale = 10 ** dice.rng.uniform(1, 6)
        y = dice.rng.poisson(scale + 4 * scale**0.5 * ramp).astype(float)
    else:
        scale = dice.scale()
        y = scale * (1 + ramp + 0.3 * dice.normal())
    # The first pair always falls, so that some multiplier is far from zero.
    y[0] = y[1] + 0.01 * scale + abs(y[0] - y[1])
    y, sigma = dice.rounded(y), _sigma(dice, scale)
    x = scipy.optimize.isotonic_regression(y).x
    return {"y": y, "sigma": sigma}, Solution(x, np.cumsum(2 * (y - x) / sigma**2)[:-1], scale)


def _limits(dice: Dice) -> tuple[Data, Solution]:
    """Each unknown has a unit of its own, and a row that keeps it below a limit or below zero."""
    unit = dice.scale(1.2) * dice.spread() ** 2
    y, limit = unit * (2 + 0.3 * dice.spread()), unit * dice.rng.choice([0, 1, 5], dice.size)
    limit[0] = unit[0]
    y, limit, unit = map(dice.rounded, (y, limit, unit))
    x = np.minimum(y, limit)
    return {"y": y, "sigma": unit, "limit": limit}, Solution(x, 2 * (y - x) / unit**2, unit)


def _budget(dice: Dice) -> tuple[Data, Solution]:
    """Measurements are adjusted to a known total, and some of them are fixed."""
    scale = dice.scale()
    y, sigma = dice.rounded(scale * dice.spread()), _sigma(dice, scale)
    fixed = (dice.rng.random(dice.size) < 0.3) & (np.arange(dice.size) > 0)
    total = dice.rounded(y.sum() * dice.rng.choice([0.7, 1.2]))
    shift = (total - y.sum()) / np.sum(~fixed)
    data = {"y": y, "sigma": sigma, "total": total}
    data |= {"lower": np.where(fixed, y, -np.inf), "upper": np.where(fixed, y, np.inf)}
    return data, Solution(y + shift * ~fixed, np.array([2 * shift / sigma**2]), scale)


def _line_cost(x: jax.Array, data: Data) -> jax.Array:
    return jnp.sum((x[0] + x[1] * data["t"] - data["y"]) ** 2)


def _capped_line(first: float, step: float) -> Callable[[Dice], tuple[Data, Solution]]:
    """A line through 30 samples, whose forecast 11 steps after the last is capped."""

    def draw(dice: Dice) -> tuple[Data, Solution]:
        k, scale = np.arange(30), 10 ** dice.rng.uniform(-3, 6)
        t, end = dice.rounded(first + step * k), dice.rounded(first + step * 40)
        y = dice.rounded(scale * (10 + 0.5 * k + dice.rng.standard_normal(30)))
        centred, ahead = t - t.mean(), end - t.mean()
        slope = centred @ y / (centred @ centred)
        cap = dice.rounded(y.mean() + slope * ahead - scale * 10 ** dice.rng.uniform(-0.5, 1))
        excess = y.mean() + slope * ahead - cap
        half = excess / (1 / 30 + ahead**2 / (centred @ centred))
        slope -= half * ahead / (centred @ centred)
        x = np.array([cap - slope * end, slope])
        return {"t": t, "y": y, "end": end, "cap": cap}, Solution(x, np.array([2 * half]), abs(x))

    return draw


def _line_family(first: float, step: float, held_back: bool = False) -> Family:
    def rows(x: jax.Array, data: Data) -> jax.Array:
        return data["cap"] - x[:1] - x[1] * data["end"]

    return Family(_line_cost, rows, _capped_line(first, step), sizes=(2,), held_back=held_back)


def _can(dice: Dice) -> tuple[Data, Solution]:
    """The radius and height of the can of a given volume that has the least area."""
    volume = dice.rounded(dice.scale(1.8) ** 3)
    radius = (volume / (2 * np.pi)) ** (1 / 3)
    x = np.array([radius, 2 * radius])
    return {"volume": volume, "lower": np.zeros(2)}, Solution(x, np.array([2 / radius]), x)


def _ball(dice: Dice) -> tuple[Data, Solution]:
    """A linear f on a ball."""
    radius, cost = dice.rounded(dice.scale(1.2)), dice.rounded(dice.normal())
    length = np.linalg.norm(cost)
    solution = Solution(-radius * cost / length, np.array([length / radius / 2]), radius)
    return {"cost": cost, "radius": radius}, solution


def _knapsack(dice: Dice) -> tuple[Data, Solution]:
    """A linear programme: the whole of a capacity goes to the most valuable use."""
    capacity, value = dice.rounded(dice.scale()), dice.spread()
    value[dice.rng.integers(dice.size)] = 4
    data = {"cost": -dice.rounded(value), "total": capacity, "lower": np.zeros(dice.size)}
    return data, Solution(capacity * (value == 4), np.array([4.0]), capacity)


def _simplex(dice: Dice) -> tuple[Data, Solution]:
    """The nearest amounts that are not negative and have a given total."""
    scale = dice.scale()
    y, sigma = dice.rounded(scale * dice.spread()), _sigma(dice, scale)
    total = dice.rounded(0.3 * y.sum())
    shift = np.max((np.cumsum(np.sort(y)[::-1]) - total) / np.arange(1, dice.size + 1))
    data = {"y": y, "sigma": sigma, "total": total, "lower": np.zeros(dice.size)}
    return data, Solution(np.maximum(y - shift, 0), np.array([2 * shift / sigma**2]), scale)


def _allocation(dice: Dice) -> tuple[Data, Solution]:
    """Neyman's allocation: the least Σ vᵢ/xᵢ for a given total of the xᵢ."""
    scale = dice.scale(1.5)
    variances, total = dice.rounded(dice.spread()), dice.rounded(scale * dice.size)
    x = total * variances**0.5 / np.sum(variances**0.5)
    data = {"v": variances, "total": total, "lower": np.full(dice.size, 1e-3 * scale)}
    return data, Solution(x, variances[:1] / x[:1] ** 2, x)


def _rates(dice: Dice) -> tuple[Data, Solution]:
    """The Poisson rates that best explain counts, if they must have a smaller total."""
    counts = dice.rounded(1 + dice.rng.poisson(10 ** dice.rng.uniform(0, 9) * dice.spread()))
    total = dice.rounded(counts.sum() * dice.rng.uniform(0.3, 0.8))
    x = counts * total / counts.sum()
    data = {"y": counts, "total": total, "lower": np.full(dice.size, 1e-6)}
    return data, Solution(x, np.array([counts.sum() / total - 1]), x)


def _least_norm(dice: Dice) -> tuple[Data, Solution]:
    """The shortest x with a given mean and a given first moment."""
    scale, t = dice.scale(), np.linspace(-1, 2, dice.size)
    matrix = np.stack([np.ones(dice.size), dice.rounded(t)])
    moments = dice.rounded(scale * dice.size * dice.rng.uniform(0.5, 2, 2))
    half = np.linalg.solve(matrix @ matrix.T, moments)
    return {"matrix": matrix, "moments": moments}, Solution(half @ matrix, 2 * half, scale)


def _linear(x: jax.Array, data: Data) -> jax.Array:
    return jnp.sum(data["cost"] * x)


def _left_over(x: jax.Array, data: Data) -> jax.Array:
    return data["total"] - jnp.sum(x, keepdims=True)


FAMILIES = {
    "isotonic": Family(_squares, lambda x, _: jnp.diff(x), _isotonic),
    "limits": Family(_squares, lambda x, data: data["limit"] - x, _limits),
    "budget": Family(_squares, lambda x, data: -_left_over(x, data), _budget, "eq"),
    "ball": Family(_linear, lambda x, d: d["radius"] ** 2 - jnp.sum(x * x, keepdims=True), _ball),
    "knapsack": Family(_linear, _left_over, _knapsack),
    "can": Family(
        lambda x, _: 2 * np.pi * x[0] * (x[0] + x[1]),
        lambda x, data: np.pi * x[:1] ** 2 * x[1] - data["volume"],
        _can,
        "eq",
        sizes=(2,),
        starts=(0.0, 1.0, 100.0),
    ),
    "line on years": _line_family(1990, 1),
    "line on Unix times": _line_family(1.7e9, 86_400),
    "line on wavelengths": _line_family(650e-9, 1e-9, held_back=True),
    "simplex": Family(_squares, _left_over, _simplex, "eq", held_back=True),
    "allocation": Family(lambda x, d: jnp.sum(d["v"] / x), _left_over, _allocation, held_back=True),
    "rates": Family(
        lambda x, data: jnp.sum(x - data["y"] * jnp.log(x)), _left_over, _rates, held_back=True
    ),
    "least norm": Family(
        lambda x, _: jnp.sum(x * x),
        lambda x, data: jnp.sum(data["matrix"] * x[None], 1) - data["moments"],
        _least_norm,
        "eq",
        held_back=True,
    ),
}


def draw(dice: Dice, family: Family, count: int) -> tuple[np.ndarray, Data, Solution]:
    """The starts, data and solutions of a batch."""
    problems = [family.draw(dice) for _ in range(count)]
    data, solutions = jax.tree.map(lambda *values: np.stack(values), *problems)
    starts = dice.rng.choice(family.starts, (count, 1)) + np.zeros(dice.size)
    starts, data = jax.tree.map(lambda v: v.astype(dice.precision), (starts, data))
    return starts, data, solutions
