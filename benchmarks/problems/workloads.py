"""The three timed workloads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Workload(NamedTuple):
    """Minimise `fun(x, data)` from `x0`, or from each row of `x0` if `batched`."""

    fun: Callable[[Any, Any], jax.Array]
    x0: Any
    data: Any = ()
    batched: bool = False


def multistart(starts: int = 1024) -> Workload:
    """Chained Rosenbrock in ten unknowns, from uniform starts in [−2, 2]¹⁰."""

    def fun(x: jax.Array, data: Any) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    x0 = np.random.default_rng(0).uniform(-2, 2, (starts, 10))
    return Workload(fun, jnp.asarray(x0), batched=True)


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
