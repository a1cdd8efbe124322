"""Problems on manifolds, each with its least value where that has a closed form."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from sklearn.datasets import load_digits

from cgjax.manifolds import Grassmann, Manifold, Oblique, PositiveDefinite, Sphere, Stiefel


class Problem(NamedTuple):
    """A function on a manifold, and a start that lies on it."""

    name: str
    manifold: Manifold
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    least: float | None


def problems(seed: int = 0) -> list[Problem]:
    """Two or three for each manifold. The seed draws the data and the starts."""
    normal = np.random.default_rng(seed).normal

    def problem(
        name: str, manifold: Manifold, fun: Callable, x0: np.ndarray, least: float | None
    ) -> Problem:
        return Problem(name, manifold, fun, np.asarray(manifold.project(jnp.asarray(x0))), least)

    def symmetric(n: int) -> np.ndarray:
        a = normal(size=(n, n))
        return (a + a.T) / np.sqrt(2 * n)

    def definite(n: int, spread: float) -> np.ndarray:
        return scipy.linalg.expm(spread * symmetric(n))

    def lowest(a: np.ndarray, count: int) -> np.ndarray:
        return np.linalg.eigvalsh(a)[:count]

    def trace(a: np.ndarray, weights: np.ndarray | float = 1.0) -> Callable:
        return lambda x: jnp.vdot(x * weights, a @ x).real

    dense, small = symmetric(500), symmetric(100)
    grid = np.linspace(-8, 8, 200)
    kinetic = (2 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1)) / (grid[1] - grid[0]) ** 2
    oscillator = (kinetic + np.diag(grid**2)) / 2
    skew = normal(size=(100, 100)) / 10
    hermitian = small + 1j * (skew - skew.T)
    digits = -np.cov(load_digits().data.T / 16)
    weights = np.arange(5.0, 0, -1)
    points, images = normal(size=(100, 20)) * np.linspace(0.1, 1, 20), normal(size=(100, 20))
    procrustes = (np.sum(points**2) + np.sum(images**2)) - 2 * np.linalg.norm(
        points.T @ images, "nuc"
    )
    u, _, vh = np.linalg.svd(points.T @ images)
    turn = normal(size=(20, 20))
    turn[:, 0] *= np.sign(np.linalg.det(turn) * np.linalg.det(u @ vh))  # the solution's component
    edges = np.triu(normal(size=(100, 100)) > 1.28, 1)
    graph = (edges + edges.T) / 4
    covariance = definite(20, 1.5)
    samples = normal(size=(400, 15)) @ definite(15, 0.7) / np.abs(normal(size=(400, 1)))
    a, b = definite(20, 1.0), definite(20, 1.0)

    def gaussian(x: jax.Array) -> jax.Array:
        return jnp.linalg.slogdet(x)[1] + jnp.trace(jnp.linalg.solve(x, covariance))

    def student(x: jax.Array) -> jax.Array:
        distances = jnp.sum(samples.T * jnp.linalg.solve(x, samples.T), axis=0)
        return jnp.linalg.slogdet(x)[1] + 16 * jnp.mean(jnp.log1p(distances))

    def riccati(x: jax.Array) -> jax.Array:
        return jnp.trace(a @ x) + jnp.trace(jnp.linalg.solve(x, b))

    def frame_potential(x: jax.Array) -> jax.Array:
        return jnp.sum((x.T @ x) ** 2)

    return [
        problem("eigenvector", Sphere(), trace(dense), normal(size=500), lowest(dense, 1)[0]),
        problem(
            "ground state", Sphere(), trace(oscillator), normal(size=200), lowest(oscillator, 1)[0]
        ),
        problem(
            "max-cut relaxation",
            Oblique(),
            lambda x: jnp.vdot(x, x @ graph),
            normal(size=(15, 100)),
            None,
        ),
        problem("tight frame", Oblique(), frame_potential, normal(size=(10, 30)), 30**2 / 10),
        problem(
            "Brockett",
            Stiefel(),
            trace(small, weights),
            normal(size=(100, 5)),
            weights @ lowest(small, 5),
        ),
        problem(
            "Procrustes", Stiefel(), lambda x: jnp.sum((points @ x - images) ** 2), turn, procrustes
        ),
        problem(
            "digits subspace",
            Grassmann(),
            trace(digits),
            normal(size=(64, 10)),
            lowest(digits, 10).sum(),
        ),
        problem(
            "orbitals",
            Grassmann(),
            trace(oscillator),
            normal(size=(200, 6)),
            lowest(oscillator, 6).sum(),
        ),
        problem(
            "complex subspace",
            Grassmann(),
            trace(hermitian),
            normal(size=(100, 4, 2)) @ [1, 1j],
            lowest(hermitian, 4).sum(),
        ),
        problem(
            "Gaussian covariance",
            PositiveDefinite(),
            gaussian,
            np.eye(20),
            np.linalg.slogdet(covariance)[1] + 20,
        ),
        problem("Student scatter", PositiveDefinite(), student, np.eye(15), None),
        problem(
            "geometric mean",
            PositiveDefinite(),
            riccati,
            np.eye(20),
            2 * np.sqrt(np.linalg.eigvals(a @ b).real).sum(),
        ),
    ]
