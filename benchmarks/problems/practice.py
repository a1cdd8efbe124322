"""Small losses of the kinds that researchers fit, on real data where scikit-learn has it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from sklearn import datasets
from sklearn.preprocessing import scale


class Loss(NamedTuple):
    """`fun(x, *data)`, from starts scattered about `centre` with deviation `spread`."""

    fun: Callable[..., jax.Array]
    centre: Any
    spread: float
    data: tuple[np.ndarray, ...] = ()

    def start(self, seed: int, dtype: Any) -> np.ndarray:
        """One of the starts."""
        noise = np.random.default_rng(seed).standard_normal(len(self.centre))
        return (self.centre + self.spread * noise).astype(dtype)

    def args(self, dtype: Any) -> tuple[np.ndarray, ...]:
        """The data in one precision."""
        return tuple(array.astype(dtype) for array in self.data)


def logistic() -> Loss:
    """Logistic regression with ½‖w‖² on the breast cancer data, unscaled."""

    def fun(w: jax.Array, features: jax.Array, signs: jax.Array) -> jax.Array:
        margins = signs * (features @ w[1:] + w[0])
        return jnp.sum(jax.nn.softplus(-margins)) + w[1:] @ w[1:] / 2

    features, labels = datasets.load_breast_cancer(return_X_y=True)
    return Loss(fun, np.zeros(31), 1e-3, (features, 2.0 * labels - 1))


def softmax() -> Loss:
    """Softmax regression on the wine data. A common shift of the intercepts changes nothing."""

    def fun(x: jax.Array, features: jax.Array, one_hot: jax.Array) -> jax.Array:
        w = x[3:].reshape(13, 3)
        return (
            -jnp.sum(one_hot * jax.nn.log_softmax(features @ w + x[None, :3])) + x[3:] @ x[3:] / 20
        )

    features, labels = datasets.load_wine(return_X_y=True)
    return Loss(fun, np.zeros(42), 0.1, (scale(features), np.eye(3)[labels]))


def poisson() -> Loss:
    """Poisson regression on the diabetes data, unscaled."""

    def fun(w: jax.Array, features: jax.Array, counts: jax.Array) -> jax.Array:
        rate = features @ w[1:] + w[0]
        return jnp.sum(jnp.exp(rate) - counts * rate + gammaln(counts + 1))

    return Loss(fun, np.zeros(11), 1e-3, datasets.load_diabetes(return_X_y=True, scaled=False))


def negative_binomial() -> Loss:
    """The log mean and log dispersion of large counts, whose likelihood cancels badly."""

    def fun(x: jax.Array, y: jax.Array) -> jax.Array:
        mean, r = jnp.exp(x)
        ways = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        return -jnp.sum(ways + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean)))

    counts = np.random.default_rng(0).negative_binomial(2, 2 / 1502, 40)
    return Loss(fun, np.array([7.0, 1.0]), 0.5, (counts,))


def student() -> Loss:
    """Regression with Student's t errors of unknown scale on the diabetes data."""

    def fun(x: jax.Array, features: jax.Array, y: jax.Array) -> jax.Array:
        residuals = (y - features @ x[2:] - x[1]) * jnp.exp(-x[0])
        return jnp.sum(x[0] + 2.5 * jnp.log1p(residuals**2 / 4))

    return Loss(fun, np.r_[4.0, 100, np.zeros(10)], 0.5, datasets.load_diabetes(return_X_y=True))


def gaussian_process() -> Loss:
    """A marginal likelihood with a length scale for each feature. Idle ones drift to infinity."""

    def fun(x: jax.Array, features: jax.Array, y: jax.Array) -> jax.Array:
        z = features * jnp.exp(-x[None, 2:])
        kernel = jnp.exp(2 * x[0] - jnp.sum((z[:, None] - z[None]) ** 2, -1) / 2)
        factor = jnp.linalg.cholesky(kernel + jnp.exp(2 * x[1]) * jnp.eye(len(y), dtype=x.dtype))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    features, y = datasets.load_diabetes(return_X_y=True)
    return Loss(fun, np.r_[0.0, -0.5, np.ones(10)], 0.3, (scale(features[:64]), scale(y[:64])))


def mixture() -> Loss:
    """Three Gaussians with diagonal covariances on the iris data."""

    def fun(x: jax.Array, points: jax.Array) -> jax.Array:
        means, log_widths = x[3:].reshape(2, 1, 3, 4)
        z = (points[:, None] - means) * jnp.exp(-log_widths)
        log_p = jax.nn.log_softmax(x[None, :3]) - jnp.sum(z**2 / 2 + log_widths, -1)
        return -jnp.sum(logsumexp(log_p, axis=1))

    points = datasets.load_iris().data
    return Loss(fun, np.r_[np.zeros(3), points[25::50].ravel(), np.zeros(12)], 0.1, (points,))


def completion() -> Loss:
    """Rank-3 factors of 60 rows of the wine data, with three tenths of the entries missing."""

    def fun(x: jax.Array, table: jax.Array, seen: jax.Array) -> jax.Array:
        factors = x.reshape(-1, 3)
        return jnp.sum(seen * (factors[:60] @ factors[60:].T - table) ** 2) + x @ x / 2

    seen = np.random.default_rng(0).uniform(size=(60, 13)) < 0.7
    return Loss(fun, np.zeros(219), 0.3, (scale(datasets.load_wine().data[::3]), seen))


def tensor() -> Loss:
    """A rank-4 canonical polyadic decomposition of 20 images of digits."""

    def fun(x: jax.Array, images: jax.Array) -> jax.Array:
        factors = jnp.split(x.reshape(-1, 4), [20, 28])
        return jnp.sum((jnp.einsum("ir,jr,kr->ijk", *factors) - images) ** 2) + x @ x / 10

    return Loss(fun, np.full(144, 0.2), 0.2, (datasets.load_digits().images[:20] / 16,))


def predator_prey() -> Loss:
    """The rates and the start of the Lotka–Volterra equations, from a noisy orbit."""

    def orbit(x: jax.Array) -> jax.Array:
        a, b, c, d = jnp.exp(x[:4])

        def field(u: jax.Array) -> jax.Array:
            return jnp.stack([a - b * jnp.exp(u[1]), d * jnp.exp(u[0]) - c])

        def midpoint(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            return u + 0.1 * field(u + 0.05 * field(u)), u

        return jax.lax.scan(midpoint, x[4:], length=60)[1]

    truth = np.log([1.0, 0.4, 1.2, 0.3, 6.0, 1.5])
    seen = np.asarray(orbit(truth)) + 0.05 * np.random.default_rng(0).standard_normal((60, 2))
    return Loss(lambda x, seen: jnp.sum((orbit(x) - seen) ** 2), truth, 0.15, (seen,))


def conductivity() -> Loss:
    """The log conductivity k in −(ku′)′ = 1 on 40 cells, from noisy temperatures."""

    def temperature(x: jax.Array) -> jax.Array:
        resistance, s = jnp.exp(-x), jnp.linspace(0, 1, 40, dtype=x.dtype)
        return jnp.cumsum((resistance @ s / jnp.sum(resistance) - s) * resistance) / 40

    def fun(x: jax.Array, seen: jax.Array) -> jax.Array:
        return 1e4 * jnp.sum((temperature(x) - seen) ** 2) + jnp.sum(jnp.diff(x) ** 2)

    seen = np.asarray(temperature(np.sin(np.linspace(0, 5, 40))))
    seen = seen + 1e-3 * np.random.default_rng(0).standard_normal(40)
    return Loss(fun, np.zeros(40), 0.1, (seen,))


def physics_informed() -> Loss:
    """A 1-16-16-1 tanh network for −u″ = π² sin πs with zero ends, on 48 points."""

    def fun(x: jax.Array, points: jax.Array) -> jax.Array:
        w1, b1, w2, b2, w3, b3 = jnp.split(x, [16, 32, 288, 304, 320])

        def u(s: jax.Array) -> jax.Array:
            return jnp.tanh(jnp.tanh(s * w1 + b1) @ w2.reshape(16, 16) + b2) @ w3 + b3[0]

        residuals = jax.vmap(jax.grad(jax.grad(u)))(points) + np.pi**2 * jnp.sin(np.pi * points)
        return jnp.mean(residuals**2) + u(points[0]) ** 2 + u(points[-1]) ** 2

    return Loss(fun, np.zeros(321), 0.4, (np.linspace(0, 1, 48),))


def cluster() -> Loss:
    """The Lennard-Jones energy of 18 atoms, from a shaken lattice."""
    first, second = np.int32(np.triu_indices(18, 1))

    def fun(x: jax.Array) -> jax.Array:
        atoms = x.reshape(-1, 3)
        inverse_sixth = jnp.sum((atoms[first] - atoms[second]) ** 2, -1) ** -3
        return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)

    return Loss(fun, 1.1 * np.indices((3, 3, 2)).reshape(3, -1).T.ravel(), 0.08)


def circuit() -> Loss:
    """The energy of a transverse Ising chain of 5 spins, in 4 layers of rotations and CZ gates."""
    spins = 1 - 2 * np.indices((2,) * 5)

    def fun(x: jax.Array, bonds: jax.Array, phases: jax.Array) -> jax.Array:
        def layer(state: jax.Array, angles: jax.Array) -> tuple[jax.Array, None]:
            for axis, angle in enumerate(angles):
                turned = jnp.flip(state, axis) * spins[axis].astype(x.dtype)
                state = jnp.cos(angle) * state - jnp.sin(angle) * turned
            return phases * state, None

        state = jax.lax.scan(layer, jnp.full_like(bonds, 32**-0.5), x.reshape(4, 5))[0]
        return -jnp.sum(state * (bonds * state + sum(jnp.flip(state, axis) for axis in range(5))))

    both_down = (spins[1:] < 0) & (spins[:-1] < 0)
    data = (spins[1:] * spins[:-1]).sum(0, float), (-1.0) ** both_down.sum(0)
    return Loss(fun, np.zeros(20), 0.3, data)


LOSSES = {
    make.__name__: make
    for make in (
        *(logistic, softmax, poisson, negative_binomial, student, gaussian_process, mixture),
        *(completion, tensor, predator_prey, conductivity, physics_informed, cluster, circuit),
    )
}
