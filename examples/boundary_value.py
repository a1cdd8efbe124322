"""Solve Bratu's problem, u″ + λeᵘ = 0 with u(0) = u(1) = 0, in two ways.

On a coarse grid, `root` needs only the residual. On a fine one, the sparse preconditioner minimises
the energy in as few steps as on any other.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cgjax

jax.config.update("jax_enable_x64", True)  # second differences lose too many digits in float32

POINTS, FINE_POINTS = 99, 20_000  # inside the interval
SPACING = 1 / (POINTS + 1)


def residual(u: jax.Array, lam: float) -> jax.Array:
    """The equation at each inner point, by central differences."""
    padded = jnp.pad(u, 1)  # the boundary values
    return (padded[:-2] - 2 * u + padded[2:]) / SPACING**2 + lam * jnp.exp(u)


def energy(u: jax.Array, lam: float) -> jax.Array:
    """The function whose gradient is that residual, up to a factor, on a grid of any size."""
    spacing = 1 / (len(u) + 1)
    return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * spacing) - lam * spacing * jnp.exp(u).sum()


def closed_form(t: np.ndarray, lam: float) -> np.ndarray:
    """The lower of the two solutions, in which θ = √(2λ) cosh(θ/4)."""
    theta = 0.0
    for _ in range(200):
        theta = np.sqrt(2 * lam) * np.cosh(theta / 4)
    return -2 * np.log(np.cosh((t - 0.5) * theta / 2) / np.cosh(theta / 4))


fine = cgjax.minimize(energy, jnp.zeros(FINE_POINTS), args=(1.0,), preconditioner="sparse")
exact = closed_form(np.linspace(0, 1, FINE_POINTS + 2)[1:-1], 1.0)
print(f"steps on the fine grid: {fine.nit}")
print(f"error on the fine grid: {np.max(abs(fine.x - exact)):.1e}")

t = np.linspace(0, 1, POINTS + 2)
figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for lam in (1.0, 2.0, 3.0):
    # λ goes in `args`, so the three solves share one compilation.
    result = cgjax.root(residual, jnp.zeros(POINTS), args=(lam,))
    u, exact = np.pad(result.x, 1), closed_form(t, lam)
    print(result.message)
    print(f"error at lambda = {lam:g}: {np.max(abs(u - exact)):.1e}")
    ax.plot(t, u, label=f"λ = {lam:g}")
    (dots,) = ax.plot(t[::5], exact[::5], "k.")
dots.set_label("closed form")
ax.set(xlabel="t", ylabel="u", title="u″ + λ exp(u) = 0")
figure.legend(loc="outside right upper")
figure.savefig("boundary_value.png")
