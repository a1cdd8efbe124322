"""Tune the penalty of a logistic model by differentiating through its fit.

Data: Breast Cancer Wisconsin (Diagnostic), by W. H. Wolberg, W. N. Street and O. L. Mangasarian,
from the UCI Machine Learning Repository, as shipped with scikit-learn.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer

import cgjax

features, labels = load_breast_cancer(return_X_y=True)
features = (features - features.mean(axis=0)) / features.std(axis=0)
features = np.column_stack([features, np.ones(len(labels))])  # the last weight is the bias
training, validation = (features[::2], labels[::2]), (features[1::2], labels[1::2])


def misfit(weights: jax.Array, x: np.ndarray, y: np.ndarray) -> jax.Array:
    logits = x @ weights
    return jnp.mean(jax.nn.softplus(logits) - y * logits)


def training_loss(weights: jax.Array, log_penalty: jax.Array) -> jax.Array:
    return misfit(weights, *training) + 10**log_penalty * jnp.sum(weights**2)


def validation_loss(log_penalty: jax.Array) -> jax.Array:
    """JAX differentiates `fit.x` by the implicit function theorem, not through the steps."""
    fit = cgjax.minimize(training_loss, jnp.zeros(31), args=(log_penalty,))
    return misfit(fit.x, *validation)


loss_and_slope = jax.jit(jax.value_and_grad(validation_loss))
log_penalty, steps = 0.0, 10
for _ in range(steps):  # plain gradient descent, though any optimiser would do
    log_penalty -= 8 * float(loss_and_slope(log_penalty)[1])

grid = np.linspace(-4, 0, 41)
losses = np.array([loss_and_slope(float(point))[0] for point in grid])
loss, slope = loss_and_slope(log_penalty)
print(f"tuned penalty: {10**log_penalty:.5f}")
print(f"slope there: {slope:.1e}")
print(f"tuned validation loss: {loss:.5f}")
print(f"best of {grid.size} on a grid: {losses.min():.5f}")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.semilogx(10**grid, losses, ".-", label=f"a grid of {grid.size} fits")
ax.plot(10**log_penalty, loss, "*", markersize=15, label=f"tuned in {steps} gradient steps")
ax.set(xlabel="penalty", ylabel="validation loss")
ax.legend()
figure.savefig("tune_hyperparameter.png")
