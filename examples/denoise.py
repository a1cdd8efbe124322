"""Denoise a 1000 × 1000 image by total variation: a million unknowns, one for each pixel."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cgjax

SIDE, NOISE = 1000, 0.2
WEIGHT = 0.3  # of smoothness, against staying close to the data
ROUNDING = 0.02  # takes the kink out of |∇u|, as the solver needs a smooth loss


def loss(image: jax.Array, noisy: jax.Array) -> jax.Array:
    """The distance from the data, plus the total variation, which spares sharp edges."""
    down = jnp.diff(image, axis=0, append=image[-1:])
    across = jnp.diff(image, axis=1, append=image[:, -1:])
    variation = jnp.sqrt(down**2 + across**2 + ROUNDING**2)
    return jnp.sum((image - noisy) ** 2 / 2 + WEIGHT * variation)


y, x = np.mgrid[0 : 1 : SIDE * 1j, 0 : 1 : SIDE * 1j]
disc = np.hypot(x - 0.4, y - 0.4) < 0.25
square = np.maximum(abs(x - 0.65), abs(y - 0.65)) < 0.2
clean = 0.1 + 0.2 * x + 0.4 * disc + 0.25 * square
noisy = clean + np.random.default_rng(0).normal(scale=NOISE, size=clean.shape)

# An 8-bit image shows no change below 1/255, so there is no need for full precision.
result = cgjax.minimize(loss, noisy, args=(noisy,), tol=1e-3)

print(result.message)
print(f"unknowns: {result.x.size}")
print(f"steps: {result.nit}")
figure, axes = plt.subplots(1, 2, figsize=(7, 3.8), layout="constrained")
for ax, name, image in zip(axes, ("noisy", "denoised"), (noisy, result.x), strict=True):
    error = np.sqrt(np.mean((image - clean) ** 2))
    print(f"{name} RMS error: {error:.4f}")
    # Shrinking the whole image to fit would average its noise away.
    ax.imshow(image[400:700, 400:700], cmap="gray", vmin=0, vmax=1)
    ax.set(title=f"{name} (detail), RMS error {error:.3f}", xticks=[], yticks=[])
figure.savefig("denoise.png")
