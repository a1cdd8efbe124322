"""The plane in which images of digits vary most, by minimising over the Grassmann manifold.

Data: Optical Recognition of Handwritten Digits, by E. Alpaydin and C. Kaynak, from the UCI Machine
Learning Repository, as shipped with scikit-learn.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import cgjax

images, labels = load_digits(return_X_y=True)
images -= images.mean(axis=0)


def lost_variance(basis: jax.Array) -> jax.Array:
    """It depends on the span of the orthonormal columns alone."""
    return 1 - jnp.sum((images @ basis) ** 2) / np.sum(images**2)


start = np.random.default_rng(0).normal(size=(64, 2))
result = cgjax.minimize(lost_variance, start, manifold=cgjax.manifolds.Grassmann())
print(result.message)
print(f"variance kept: {1 - result.fun:.5f}")
print(f"departure from orthonormal: {jnp.abs(result.x.T @ result.x - jnp.eye(2)).max():.1e}")

figure, ax = plt.subplots(figsize=(6, 4.5), layout="constrained")
points = ax.scatter(*(images @ result.x).T, c=labels, s=8, cmap="tab10", vmin=-0.5, vmax=9.5)
ax.set(aspect="equal", xlabel="first basis vector", ylabel="second basis vector")
figure.colorbar(points, ticks=range(10), label="digit")
figure.savefig("principal_subspace.png")
