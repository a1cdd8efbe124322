"""Compare one method from each of the five papers with the default, on functions of your choice.

Replace `problems` with your own. To compare other methods, give their names as arguments:

    python compare_methods.py cgm1 cgm2 hager-zhang
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import cgjax

jax.config.update("jax_enable_x64", True)  # float32 cannot reach a gradient of 1e-6


def f(x: jax.Array) -> jax.Array:
    """A convex function that couples each unknown to its neighbours. Its least value is x.size."""
    return jnp.sum(jnp.exp(x) - x) + 10 * jnp.sum(jnp.diff(x) ** 2)


def chain(x: jax.Array) -> jax.Array:
    """A quartic chain, whose least value is 0."""
    return jnp.sum((x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


problems = {
    "ramp": (f, jnp.linspace(-1, 3, 100)),
    "wave": (f, 3 * jnp.sin(jnp.arange(100.0))),
    "chain": (chain, jnp.zeros(100)),
}

PAPERS = ["dai-kou-gradient", "mdyhs+", "cgm1", "xu-kong-dy-hs", "yuan-hu"]
# All methods get the same stopping test, though each paper has its own.
methods = sys.argv[1:] or [*PAPERS, "L-BFGS"]
found = cgjax.compare(problems, methods, tol=1e-6, maxiter=5000, history=True)
print(found)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
courses = {name: found["ramp", name] for name in methods}
cgjax.plot_convergence(courses, against="gradients", ax=left)
found.plot(ax=right)
figure.savefig("compare_methods.png")
