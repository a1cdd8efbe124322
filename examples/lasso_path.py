"""The lasso's regularisation path, as one `vmap` over the weight of the penalty.

Data: the diabetes study of B. Efron, T. Hastie, I. Johnstone and R. Tibshirani, "Least Angle
Regression" (2004), as shipped with scikit-learn.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import cgjax

data = load_diabetes()
features, progression = scale(data.data), scale(data.target)


def misfit(coefficients: jax.Array) -> jax.Array:
    return jnp.mean((features @ coefficients - progression) ** 2) / 2


weights = np.logspace(-4, 0, 81)
path = jax.vmap(lambda weight: cgjax.minimize(misfit, jnp.zeros(10), l1=weight))(weights)
print(path.message)
for index in (80, 60, 40, 20):
    print(f"nonzeros at {weights[index]:g}: {jnp.count_nonzero(path.x[index])}")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.semilogx(weights, path.x, label=data.feature_names)
ax.set(xlabel="weight of the penalty", ylabel="coefficient")
figure.legend(loc="outside right")
figure.savefig("lasso_path.png")
