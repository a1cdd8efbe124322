"""Train a network to read digits, in an optax loop with cgjax where `optax.lbfgs()` would stand.

Data: Optical Recognition of Handwritten Digits, by E. Alpaydin and C. Kaynak, from the UCI Machine
Learning Repository, as shipped with scikit-learn.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import cgjax

Layers = list[tuple[jax.Array, jax.Array]]  # weights and biases

pixels, digits = load_digits(return_X_y=True)
x_train, x_test, y_train, y_test = train_test_split(pixels / 16, digits, random_state=0)
optimizer = cgjax.nonlinear_cg()


def network(layers: Layers, x: jax.Array) -> jax.Array:
    (w1, b1), (w2, b2) = layers
    return jnp.tanh(x @ w1 + b1) @ w2 + b2


def loss(layers: Layers) -> jax.Array:
    """Over the whole training set, as a line search needs the same function at every call."""
    misfit = optax.softmax_cross_entropy_with_integer_labels(network(layers, x_train), y_train)
    return misfit.mean() + 1e-4 * optax.tree.norm(layers, squared=True)


@jax.jit
def step(layers: Layers, state: optax.OptState) -> tuple[Layers, optax.OptState]:
    # The last line search has already evaluated this point.
    value, grad = optax.value_and_grad_from_state(loss)(layers, state=state)
    updates, state = optimizer.update(grad, state, layers, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(layers, updates), state


rng = np.random.default_rng(0)
layers = [
    (jnp.array(rng.normal(0, 0.1, (64, 32))), jnp.zeros(32)),
    (jnp.array(rng.normal(0, 0.1, (32, 10))), jnp.zeros(10)),
]
state = optimizer.init(layers)
for count in range(1, 101):
    layers, state = step(layers, state)
    if count in (1, 10, 100):
        print(f"loss at step {count}: {optax.tree.get(state, 'value'):.4f}")
print(f"test accuracy: {jnp.mean(network(layers, x_test).argmax(axis=1) == y_test):.3f}")
