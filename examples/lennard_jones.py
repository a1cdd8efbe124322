"""Find the most stable cluster of 13 Lennard-Jones atoms, by minimising from many starts.

The energy has over a thousand local minima. The lowest is an icosahedron, at −44.326801.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cgjax

jax.config.update("jax_enable_x64", True)  # float32 cannot hold eight digits of the energy

ATOMS, STARTS = 13, 500
FIRST, SECOND = np.triu_indices(ATOMS, k=1)  # each pair of atoms once


def energy(positions: jax.Array) -> jax.Array:
    """The sum of 4(r⁻¹² − r⁻⁶) over the distances r between atoms."""
    squared_distances = jnp.sum((positions[FIRST] - positions[SECOND]) ** 2, axis=1)
    return 4 * jnp.sum(squared_distances**-6 - squared_distances**-3)


starts = jax.random.uniform(jax.random.key(0), (STARTS, ATOMS, 3), minval=-1.2, maxval=1.2)
# Short steps keep atoms that start close together from being flung out of the cluster.
found = cgjax.multistart(energy, starts, max_step=0.5)

energies, atoms = np.asarray(found.all.fun), np.asarray(found.best.x)
print(found.all.message)
print(f"lowest energy: {found.best.fun:.6f}")
print(f"starts that reached it: {np.sum(energies < energies.min() + 1e-6)}")

figure = plt.figure(figsize=(8, 3.5), layout="constrained")
left = figure.add_subplot(1, 2, 1, xlabel="energy", ylabel="starts", title="Local minima reached")
left.hist(energies, bins=60)
right = figure.add_subplot(1, 2, 2, projection="3d", title=f"The lowest: {found.best.fun:.6f}")
for bond in np.stack([atoms[FIRST], atoms[SECOND]], axis=2):
    if np.linalg.norm(np.diff(bond)) < 1.3:
        right.plot(*bond, color="gray", linewidth=1)
right.scatter(*atoms.T, s=200)
right.set_box_aspect(np.ptp(atoms, axis=0), zoom=1.4)
right.set_axis_off()
figure.savefig("lennard_jones.png")
