"""False successes with `preconditioner="sparse"`, on random problems whose solution is known.

python -m benchmarks.stress_sparse [--seed N] [--count N] [--size N]

Each problem is convex, and is tilted so that a chosen point meets its KKT conditions with chosen
multipliers. Some families have a pattern that the band cannot hold.
"""

import argparse
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import cgjax
from benchmarks.ledger import print_table

# A success is false if x is off by more than this, in the problem's own units.
MOST_ERROR = {"float64": 1e-5, "float32": 1e-2}
MAX_CALLS = 1000


class Family(NamedTuple):
    """A convex term of f, with any linear `equal` rows or concave `above` rows, and any bounds."""

    coupling: Callable[[jax.Array], jax.Array]
    equal: Callable[[jax.Array], jax.Array] | None = None
    above: Callable[[jax.Array], jax.Array] | None = None
    is_bounded: bool = False


def chain(x: jax.Array) -> jax.Array:
    """A stiff, smooth penalty on differences of neighbours."""
    return 100 * jnp.sum(jnp.sqrt(1 + jnp.diff(x) ** 2))


def scattered(x: jax.Array) -> jax.Array:
    """Couples each unknown to three others at random, which no order makes a narrow band."""
    others = np.random.default_rng(0).integers(0, len(x), (3, len(x)))
    return jnp.sum(jnp.logaddexp(0, 3 * (x[None] - x[others])))


FAMILIES = {
    "chain": Family(chain),
    "chain, bounds": Family(chain, is_bounded=True),
    "shared unknown": Family(lambda x: jnp.sum(jnp.cosh(x - x[0]))),
    "wide sum": Family(lambda x: chain(x) + jnp.sum(x) ** 2 + jax.nn.logsumexp(3 * x)),
    "scattered": Family(scattered),
    "dynamics, bounds": Family(
        chain, equal=lambda x: x[2::2] - 0.9 * x[:-2:2] - x[1:-1:2], is_bounded=True
    ),
    "dense row": Family(chain, equal=lambda x: jnp.sum(x, keepdims=True)),
    "curved rows": Family(chain, above=lambda x: -(x[::2] ** 2) - jnp.exp(x[1::2])),
}


def solve(family: Family, own: dict[str, jax.Array]) -> cgjax.Result:
    """Solve the problem that these random numbers make, in its random units."""
    solution, is_active, unit, scale = own["solution"], own["is_active"], own["unit"], own["scale"]

    def convex(x: jax.Array) -> jax.Array:
        return family.coupling(x) + jnp.sum(own["weights"] * x**2)

    pull, keywords = jnp.zeros_like(solution), {}
    if (rows := family.equal or family.above) is not None:
        limits, pullback = jax.vjp(rows, solution)
        binds = is_active[: len(limits)] | (family.equal is not None)
        pull += pullback(jnp.where(binds, own["forces"][: len(limits)], 0))[0]
        limits -= jnp.where(binds, 0, 1)
        kind = "eq" if family.equal else "ineq"
        keywords["constraints"] = {"type": kind, "fun": lambda x: rows(x / unit) - limits}
    if family.is_bounded:
        is_held = is_active & (jnp.arange(len(solution)) % 2 == 1)
        pull += jnp.where(is_held, own["forces"], 0)
        keywords["bounds"] = unit * (solution - jnp.where(is_held, 0, 0.5)), None
    tilt = jax.grad(convex)(solution) - pull
    return cgjax.minimize(
        lambda x: scale * (convex(x / unit) - jnp.sum(tilt * x / unit)),
        unit * own["start"],
        preconditioner="sparse",
        maxfev=MAX_CALLS,
        **keywords,
    )


def draw(random: np.random.Generator, size: int, precision: str) -> dict[str, Any]:
    """The random numbers of one problem."""
    numbers = {
        "solution": random.uniform(-1, 1, size),
        "start": random.choice([0, 1, 3]) * random.uniform(-1, 1, size),
        "weights": 10 ** random.uniform(-1, 1, size),
        "forces": random.uniform(0.5, 5, size),
        "unit": 10 ** random.uniform(-3, 3),
        "scale": 10 ** random.uniform(-6, 6),
    }
    numbers = {name: np.asarray(value, precision) for name, value in numbers.items()}
    return numbers | {"is_active": random.random(size) < 0.3}


def stress(name: str, precision: str, seed: int, count: int, size: int) -> list[int]:
    """The numbers of true and of false successes, and the median steps."""
    random, errors, steps = np.random.default_rng(seed), [], []
    with jax.enable_x64(precision == "float64"):
        compiled = jax.jit(lambda own: solve(FAMILIES[name], own))
        for own in (draw(random, size, precision) for _ in range(count)):
            result = jax.device_get(compiled(own))
            steps.append(result.nit)
            if result.success:
                errors.append(np.abs(result.x / own["unit"] - own["solution"]).max())
    false = int(np.sum(np.greater(errors, MOST_ERROR[precision])))
    return [len(errors) - false, false, int(np.median(steps))]


def main() -> None:
    """Run the benchmark, and print each row as it ends."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=25, help="problems of each family")
    parser.add_argument("--size", type=int, default=600, help="unknowns, an even number")
    given = parser.parse_args()
    print_table(["Family", "Precision", f"Solved, of {given.count}", "False", "Median steps"], [])
    for case in tqdm(list(itertools.product(FAMILIES, MOST_ERROR)), leave=False, disable=None):
        row = *case, *stress(*case, given.seed, given.count, given.size)
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


if __name__ == "__main__":
    main()
