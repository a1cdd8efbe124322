"""Swing a pendulum upright with a weak motor, by planning again after each disturbed step."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import cgjax

jax.config.update("jax_enable_x64", True)

HORIZON, SECONDS, STEPS = 200, 0.05, 240
MOST_TORQUE = 0.5  # Holding the pendulum level would take 1, so it has to swing.


def advance(state: jax.Array, torque: jax.Array) -> jax.Array:
    """The angle from upright and its rate, one interval later."""
    rate = state[1] + SECONDS * (jnp.sin(state[0]) + torque)
    return jnp.stack([state[0] + SECONDS * rate, rate])


def cost(plan: dict[str, jax.Array]) -> jax.Array:
    angles, rates = plan["states"].T
    return SECONDS * jnp.sum(1 - jnp.cos(angles) + 0.1 * rates**2 + 0.1 * plan["torques"] ** 2)


def defects(plan: dict[str, jax.Array], present: jax.Array) -> jax.Array:
    """Each state must follow from the one before it, so the Jacobian is a narrow band."""
    before = jnp.vstack([present, plan["states"][:-1]])
    return plan["states"] - jax.vmap(advance)(before, plan["torques"])


@jax.jit
def plan_from(present: jax.Array, guess: dict[str, jax.Array], multipliers: tuple) -> cgjax.Result:
    return cgjax.minimize(
        cost,
        guess,
        bounds={"torques": (-MOST_TORQUE, MOST_TORQUE)},
        constraints={"type": "eq", "fun": defects, "args": (present,)},
        multipliers=multipliers,
        preconditioner="sparse",
        tol=1e-6,
    )


state, random = np.array([3.0, 0.0]), np.random.default_rng(0)
guess = {"states": np.tile(state, (HORIZON, 1)), "torques": np.zeros(HORIZON)}
multipliers, course = (np.zeros((HORIZON, 2)),), []
for _ in range(STEPS):
    result = plan_from(state, guess, multipliers)
    torque = result.x["torques"][0]
    course.append([state[0], torque, result.nit, result.success])
    state = advance(state, torque) + random.normal(0, 0.002, 2)
    # The next solve starts from this solution and its multipliers, one interval later.
    guess, multipliers = jax.tree.map(
        lambda rows: np.concatenate([rows[1:], rows[-1:]]), (result.x, result.multipliers)
    )

angles, torques, steps, successes = np.array(course, float).T
print(f"plans that succeeded: {successes.sum():.0f}")
print(f"median steps of a plan: {np.median(steps):.0f}")
print(f"height at the end: {np.cos(angles[-1]):.3f}")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(SECONDS * np.arange(STEPS), np.cos(angles), label="height")
ax.plot(SECONDS * np.arange(STEPS), torques, label="torque")
ax.set_xlabel("time")
ax.legend()
figure.savefig("swing_up.png")
