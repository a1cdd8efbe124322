"""Hang a chain of rigid links between two points, first freely and then over a round obstacle."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import cgjax

jax.config.update("jax_enable_x64", True)

LINKS, LENGTH = 40, 3.0
LEFT, RIGHT = jnp.array([-1.0, 0.0]), jnp.array([1.0, 0.0])
CENTRE, RADIUS = jnp.array([0.3, -0.9]), 0.4


def with_ends(joints: jax.Array) -> jax.Array:
    return jnp.vstack([LEFT, joints, RIGHT])


def energy(joints: jax.Array) -> jax.Array:
    return jnp.sum(joints[:, 1]) * LENGTH / LINKS


def stretch(joints: jax.Array) -> jax.Array:
    return jnp.linalg.norm(jnp.diff(with_ends(joints), axis=0), axis=1) - LENGTH / LINKS


def clearance(joints: jax.Array, radius: float) -> jax.Array:
    return jnp.linalg.norm(joints - CENTRE, axis=1) - radius


def hang(radius: float) -> cgjax.Result:
    straight = jnp.linspace(LEFT, RIGHT, LINKS + 1)[1:-1]
    constraints = [
        {"type": "eq", "fun": stretch},
        {"type": "ineq", "fun": clearance, "args": (radius,)},
    ]
    return cgjax.minimize(energy, straight, constraints=constraints)


free, draped = hang(0.0), hang(RADIUS)
# The multipliers of the obstacle are the forces with which it pushes on the joints.
_, forces = draped.multipliers
print(draped.message)
print(f"sag of the free chain: {-free.x[:, 1].min():.3f}")
print(f"largest violation: {draped.constr_violation:.0e}")
print(f"joints on the obstacle: {jnp.sum(forces > 0)}")

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
ax.add_patch(plt.Circle(CENTRE, RADIUS, color="lightgrey"))
ax.plot(*with_ends(free.x).T, ":", color="grey", label="free")
ax.plot(*with_ends(draped.x).T, ".-", label="over the obstacle")
ax.plot(*draped.x[forces > 0].T, "o", label="in contact")
ax.set_aspect("equal")
ax.legend()
figure.savefig("hanging_chain.png")
