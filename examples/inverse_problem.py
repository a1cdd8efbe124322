"""Recover a charge density from its noisy potential, with the inner solve warm-started.

The potential obeys the Poisson-Boltzmann equation −u″ + sinh u = ρ, with u = 0 at both ends.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cgjax

jax.config.update("jax_enable_x64", True)
grid, spacing = np.linspace(0, 10, 80, retstep=True)
laplacian = (np.eye(80, k=1) - 2 * np.eye(80) + np.eye(80, k=-1)) / spacing**2
cold, newton_steps = jnp.zeros(80), []


def linear_solve(multiply: Callable, b: jax.Array) -> jax.Array:
    return jnp.linalg.solve(jax.jacfwd(multiply)(b), b)


def newton(residual: Callable, start: jax.Array) -> jax.Array:
    def step(state: tuple[jax.Array, int]) -> tuple[jax.Array, int]:
        u, count = state
        r, multiply = jax.linearize(residual, u)
        return u - linear_solve(multiply, r).clip(-1, 1), count + 1

    def unfinished(state: tuple[jax.Array, int]) -> jax.Array:
        return (jnp.abs(residual(state[0])).max() > 1e-9) & (state[1] < 50)

    u, count = jax.lax.while_loop(unfinished, step, (start, 0))
    jax.debug.callback(newton_steps.append, count)
    return u


def potential(charge: jax.Array, start: jax.Array) -> jax.Array:
    """Its derivative is implicit, so it does not depend on how good the start was."""
    return jax.lax.custom_root(
        lambda u: jnp.sinh(u) - laplacian @ u - charge, start, newton, linear_solve
    )


truth = 30 * np.exp(-((grid - 3) ** 2)) - 20 * np.exp(-((grid - 7) ** 2) / 2)
measured = potential(truth, cold) + 0.02 * np.random.default_rng(0).normal(size=80)


def misfit(charge: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    u = potential(charge, start)
    return jnp.sum((u - measured) ** 2) + 1e-3 * jnp.sum(jnp.diff(charge, 2) ** 2), u


figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for label, fun, carry in (("without", lambda x: misfit(x, cold)[0], None), ("with", misfit, cold)):
    newton_steps.clear()
    result = cgjax.minimize(fun, cold, carry=carry, tol=1e-6)
    print(result.message)
    print(f"calls {label} carry: {result.nfev}")
    print(f"Newton steps {label} carry: {sum(newton_steps)}")
    print(f"misfit {label} carry: {result.fun:.6f}")
    right.plot(np.cumsum(newton_steps), label=f"{label} carry")
print(f"relative error: {np.linalg.norm(result.x - truth) / np.linalg.norm(truth):.3f}")

left.plot(grid, truth, "k--", label="true")
left.plot(grid, result.x, "C1", label="recovered")
left.set(xlabel="position", ylabel="charge density")
right.set(xlabel="calls of the objective", ylabel="Newton steps so far")
left.legend()
right.legend()
figure.savefig("inverse_problem.png")
