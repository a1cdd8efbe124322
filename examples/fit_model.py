"""Fit a logistic model that tells malignant tumours from benign ones.

Data: Breast Cancer Wisconsin (Diagnostic), by W. H. Wolberg, W. N. Street and O. L. Mangasarian,
from the UCI Machine Learning Repository, as shipped with scikit-learn.
"""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_breast_cancer

import cgjax


def loss(params: dict[str, jax.Array], features: jax.Array, labels: jax.Array) -> jax.Array:
    """The negative log-likelihood, plus a penalty on large weights."""
    logits = features @ params["weights"] + params["bias"]
    misfit = jnp.sum(jax.nn.softplus(logits) - labels * logits)
    return misfit + jnp.sum(params["weights"] ** 2) / 2


features, labels = load_breast_cancer(return_X_y=True)
features = (features - features.mean(axis=0)) / features.std(axis=0)

start = {"weights": jnp.zeros(30), "bias": 0.0}
result = cgjax.minimize(loss, start, args=(features, labels))

predicted = features @ result.x["weights"] + result.x["bias"] > 0
print(result.message)
print(f"steps: {result.nit}")
print(f"loss: {result.fun:.4f}")
print(f"training accuracy: {jnp.mean(predicted == labels):.3f}")
