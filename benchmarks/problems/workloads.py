"""The timed workloads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

TIMES = np.linspace(0, 3, 50)  # The curves of `fits` are sampled here.


class Workload(NamedTuple):
    """Minimise `fun(x, data)` from `x0`, or from each row of `x0` if `batched`.

    With `own_data`, each start has its own row of `data` too.
    """

    fun: Callable[[Any, Any], jax.Array]
    x0: Any
    data: Any = ()
    batched: bool = False
    own_data: bool = False

    def over_batch(self, function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """A function of one start and its data, for the whole workload."""
        return jax.vmap(function, (0, 0 if self.own_data else None)) if self.batched else function


def multistart(starts: int = 1024) -> Workload:
    """Chained Rosenbrock in ten unknowns, from uniform starts in [−2, 2]¹⁰."""

    def fun(x: jax.Array, data: Any) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    x0 = np.random.default_rng(0).uniform(-2, 2, (starts, 10))
    return Workload(fun, jnp.asarray(x0), batched=True)


def single() -> Workload:
    """The first start of `multistart` alone."""
    batch = multistart()
    return Workload(batch.fun, batch.x0[0])


def cluster(starts: int = 256) -> Workload:
    """The energy of 13 Lennard-Jones atoms, from uniform starts in [0, 2.5]³⁹."""
    first, second = np.triu_indices(13, k=1)

    def fun(x: jax.Array, data: Any) -> jax.Array:
        positions = x.reshape(13, 3)
        squared_distances = jnp.sum((positions[first] - positions[second]) ** 2, axis=1)
        return 4 * jnp.sum(squared_distances**-6 - squared_distances**-3)

    x0 = np.random.default_rng(0).uniform(0, 2.5, (starts, 39))
    return Workload(fun, jnp.asarray(x0), batched=True)


def two_exponentials(times: Any, a: Any, k: Any, b: Any, m: Any) -> jax.Array:
    """The model of `fits`."""
    return a * jnp.exp(-k * times) + b * jnp.exp(-m * times)


def fits(curves: int = 2048) -> Workload:
    """Fits of two exponentials to 50 noisy points, each with its own amplitudes and rates."""

    def model(p: jax.Array) -> jax.Array:
        return two_exponentials(TIMES, *p)

    rng, typical = np.random.default_rng(0), np.array([2.0, 1.0, 1.0, 6.0])
    exact = jax.vmap(model)(typical * rng.uniform(0.7, 1.3, (curves, 4)))
    data, x0 = exact + 0.01 * rng.standard_normal(exact.shape), jnp.tile(typical, (curves, 1))
    return Workload(lambda p, y: jnp.sum((model(p) - y) ** 2), x0, data, True, True)


def million(side: int = 1000) -> Workload:
    """Smoothed total-variation denoising of 10 × 10 random blocks, from the noisy image."""

    def fun(u: jax.Array, image: jax.Array) -> jax.Array:
        variation = sum(jnp.sum(jnp.sqrt(jnp.diff(u, axis=a) ** 2 + 0.01)) for a in (0, 1))
        return 0.5 * jnp.sum((u - image) ** 2) + 0.3 * variation

    rng = np.random.default_rng(0)
    blocks = np.kron(rng.uniform(size=(10, 10)), np.ones((side // 10, side // 10)))
    image = jnp.asarray(blocks + 0.1 * rng.standard_normal(blocks.shape))
    return Workload(fun, image, image)


def digits() -> Workload:
    """Softmax regression on scikit-learn's digits, from zero."""
    from sklearn.datasets import load_digits

    def fun(params: dict[str, jax.Array], data: tuple[jax.Array, jax.Array]) -> jax.Array:
        pixels, one_hot = data
        log_p = jax.nn.log_softmax(pixels @ params["w"] + params["b"])
        return -jnp.mean(jnp.sum(one_hot * log_p, axis=1)) + 5e-5 * jnp.sum(params["w"] ** 2)

    pixels, labels = load_digits(return_X_y=True)
    data = jnp.asarray(pixels / 16), jax.nn.one_hot(labels, 10)
    return Workload(fun, {"w": jnp.zeros((64, 10)), "b": jnp.zeros(10)}, data)
