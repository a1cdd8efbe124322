"""What a repeated plain call costs beyond its compiled solve and one trace of its functions.

python -m benchmarks.overhead [CASE ...]
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cgjax
from benchmarks.ledger import print_table

REPEATS = 200
STEPS = 1  # a longer solve would only add its noise to the difference


class Case(NamedTuple):
    """The arguments of a call."""

    fun: Callable[[Any], Any]
    x0: Any
    keywords: dict[str, Any]
    solve: Callable[..., cgjax.Result] = cgjax.minimize


def rosenbrock(x: jax.Array) -> jax.Array:
    """Few operations, so that the fixed cost shows."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def cases() -> dict[str, Case]:
    """Small and large programs, with and without data."""
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> jax.Array:
        return jnp.asarray(rng.normal(size=shape))

    features, labels = normal(1000, 16), normal(1000)
    layers = [(normal(16, 16) / 4, normal(16)) for _ in range(4)]

    def logistic(w: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(-jnp.sign(labels) * (features @ w))) + 1e-3 * w @ w

    def network(layers: Any) -> jax.Array:
        h = features[:32]
        for w, b in layers:
            h = jax.nn.relu(h @ w + b)
        return jnp.mean((h[:, 0] - labels[:32]) ** 2)

    def unrolled(x: jax.Array) -> jax.Array:
        for _ in range(50):
            x = x + 0.01 * jnp.sin(x)
        return x @ x

    start = jnp.zeros(10)
    return {
        "rosenbrock": Case(rosenbrock, start, {}),
        "bounded": Case(rosenbrock, start, {"bounds": (0, 2)}),
        "callback": Case(rosenbrock, start, {"callback": lambda x: x[0] > 2}),
        "logistic": Case(logistic, jnp.zeros(16), {}),
        "network": Case(network, layers, {}),
        "unrolled": Case(unrolled, start + 1, {}),
        "root": Case(lambda x: 2 - x - x**3, start, {}, cgjax.root),
    }


def milliseconds(*actions: Callable[[], Any]) -> list[float]:
    """The median time of each action. They take turns, so that they share the machine's noise."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(REPEATS):
        for action, own in zip(actions, times, strict=True):
            start = time.perf_counter()
            jax.block_until_ready(action())
            own.append(1000 * (time.perf_counter() - start))
    return [statistics.median(own) for own in times]


def measure(case: Case) -> list[float]:
    """The plain call, the same under `jit`, one trace, and the first less the other two."""

    def solve(x0: Any) -> cgjax.Result:
        return case.solve(case.fun, x0, maxiter=STEPS, **case.keywords)

    def trace() -> None:
        for function in filter(callable, (case.fun, *case.keywords.values())):
            jax.make_jaxpr(lambda x, function=function: function(x))(case.x0)

    jitted = jax.jit(solve)
    plain, compiled, traced = milliseconds(lambda: solve(case.x0), lambda: jitted(case.x0), trace)
    return [plain, compiled, traced, plain - compiled - traced]


def main() -> None:
    """Print the table."""
    known = cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(known))
    names = parser.parse_args().names or known
    rows = [[name, *(f"{ms:.2f}" for ms in measure(known[name]))] for name in names]
    print_table(["Case", "Plain call, ms", "Under jit", "One trace", "The rest"], rows)


if __name__ == "__main__":
    main()
