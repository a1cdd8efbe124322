"""Compare one method from each of the five papers with the default, on a function of your choice.

Replace `f` and `x0` with your own. To compare other methods, give their names as arguments:

    python compare_methods.py cgm1 cgm2 hager-zhang
"""

import sys

import jax
import jax.numpy as jnp

import cgjax

jax.config.update("jax_enable_x64", True)  # float32 cannot reach a gradient of 1e-6


def f(x: jax.Array) -> jax.Array:
    """A convex function that couples each unknown to its neighbours. Its least value is x.size."""
    return jnp.sum(jnp.exp(x) - x) + 10 * jnp.sum(jnp.diff(x) ** 2)


x0 = jnp.linspace(-1, 3, 100)

PAPERS = ["dai-kou-gradient", "mdyhs+", "cgm1", "xu-kong-dy-hs", "yuan-hu"]
# All methods get the same stopping test, though each paper has its own.
results = {
    name: cgjax.minimize(f, x0, method=name, tol=1e-6, maxiter=5000, history=True)
    for name in sys.argv[1:] or [*PAPERS, "L-BFGS"]
}

print(f"{'method':18}{'steps':>7}{'values':>8}{'gradients':>11}{'f':>16}  status")
for name, r in results.items():
    print(f"{name:18}{r.nit:7}{r.nfev:8}{r.njev:11}{r.fun:16.8g}  {cgjax.Status(r.status).name}")
cgjax.plot_convergence(results).figure.savefig("compare_methods.png")
