"""Fit 200 noisy spectra in one call, and plot how the peak shifts, with its error bars."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cgjax


def peak(
    frequency: jax.Array, height: float, centre: float, width: float, base: float
) -> jax.Array:
    return height / (1 + ((frequency - centre) / width) ** 2) + base


# As the temperature rises, the peak moves and fades into the noise.
frequency, temperature, noise = np.linspace(-5, 5, 100), np.linspace(0, 1, 200), 0.1
height, centre = 2 - 1.5 * temperature, 1 - 1.5 * temperature**2
spectra = peak(frequency, height[:, None], centre[:, None], 0.8, 0.2)
spectra += noise * np.random.default_rng(0).standard_normal(spectra.shape)


def fit(spectrum: jax.Array) -> tuple[jax.Array, jax.Array]:
    guess = [spectrum.max(), jnp.asarray(frequency)[spectrum.argmax()], 1.0, 0.0]
    return cgjax.curve_fit(peak, frequency, spectrum, guess, sigma=noise, absolute_sigma=True)


popt, pcov = jax.vmap(fit)(spectra)
fitted, error = popt[:, 1], jnp.sqrt(pcov[:, 1, 1])
print(f"fits that succeeded: {jnp.isfinite(fitted).sum()}")
print(f"share within one error bar of the truth: {jnp.mean(abs(fitted - centre) < error):.2f}")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.errorbar(temperature, fitted, error, fmt=".", markersize=3, linewidth=0.7, label="fitted")
ax.plot(temperature, centre, label="true")
ax.set(xlabel="temperature", ylabel="centre of the peak")
ax.legend()
figure.savefig("fit_peaks.png")
