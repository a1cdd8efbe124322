"""Large problems in which each unknown is coupled to few others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# The cart-pole is controlled over this many intervals of this many seconds, by at most this force.
INTERVALS, SECONDS, MOST_FORCE = 200, 0.02, 10.0
HANGING = np.array([0.0, np.pi, 0.0, 0.0])
STATE_WEIGHTS, FORCE_WEIGHT, END_WEIGHT = np.array([1.0, 5.0, 0.1, 0.1]), 0.05, 100.0


def cart_pole_step(state: Any, force: Any, library: Any, join: Callable[..., Any]) -> Any:
    """A step of Runge and Kutta's method, in any library of arrays.

    The state is the cart's position, the pole's angle from upright, and their rates.
    """

    def rates(state: Any) -> Any:
        cart, pole, length, gravity = 1.0, 0.3, 0.5, 9.81
        sine, cosine, spin = library.sin(state[1]), library.cos(state[1]), state[3]
        push = (force + pole * sine * (length * spin**2 - gravity * cosine)) / (
            cart + pole * sine**2
        )
        return join([state[2], spin, push, (gravity * sine - push * cosine) / length])

    first = rates(state)
    second = rates(state + SECONDS / 2 * first)
    third = rates(state + SECONDS / 2 * second)
    fourth = rates(state + SECONDS * third)
    return state + SECONDS / 6 * (first + 2 * second + 2 * third + fourth)


def swing_up_cost(plan: jax.Array) -> jax.Array:
    """The cost of a plan, each of whose rows is a force and the state that it leads to."""
    per_interval = plan[:, 1:] ** 2 @ STATE_WEIGHTS + FORCE_WEIGHT * plan[:, 0] ** 2
    return SECONDS * jnp.sum(per_interval) + END_WEIGHT * SECONDS * jnp.sum(plan[-1, 1:] ** 2)


def swing_up_defects(plan: jax.Array, present: jax.Array) -> jax.Array:
    """How far each state of the plan is from where the one before it leads."""
    before = jnp.concatenate([present[None], plan[:-1, 1:]])
    return plan[:, 1:] - cart_pole_step(before.T, plan[:, 0], jnp, jnp.stack).T


def bratu_energy(u: jax.Array) -> jax.Array:
    """The energy whose minimiser solves u″ + 2eᵘ = 0 on (0, 1), with u = 0 at both ends."""
    spacing = 1 / (len(u) + 1)
    return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * spacing) - 2 * spacing * jnp.sum(jnp.exp(u))


class Bundle(NamedTuple):
    """Points that cameras have seen. A camera is a rotation, a shift, a focal length and two
    coefficients of distortion. `x0` holds all cameras, and then all points."""

    cameras: int
    camera_of: np.ndarray
    point_of: np.ndarray
    seen: np.ndarray
    x0: np.ndarray

    @classmethod
    def random(cls, cameras: int = 40, points: int = 4000, views: int = 5) -> "Bundle":
        """A scene in which each point has been seen by some random cameras, with noise."""
        random = np.random.default_rng(0)
        poses = random.normal(
            [0, 0, 0, 0, 0, 8, 500, 0, 0], [0.3] * 3 + [1, 1, 0.5, 20, 0.02, 0.002], (cameras, 9)
        )
        truth = np.concatenate([poses.ravel(), random.uniform(-2, 2, 3 * points)])
        camera_of = np.argsort(random.random((points, cameras)))[:, :views].ravel()
        scene = cls(cameras, camera_of, np.repeat(np.arange(points), views), np.zeros(()), truth)
        seen = scene.residuals(truth, np).reshape(-1, 2) + random.normal(
            0, 0.5, (len(camera_of), 2)
        )
        errors = np.concatenate(
            [np.tile([0.02] * 3 + [0.1] * 3 + [5, 0, 0], cameras), np.full(3 * points, 0.1)]
        )
        return scene._replace(seen=seen, x0=random.normal(truth, errors))

    def residuals(self, x: Any, library: Any = jnp) -> Any:
        """The errors of all projections, in pixels."""
        camera = x[: 9 * self.cameras].reshape(-1, 9)[self.camera_of]
        point = x[9 * self.cameras :].reshape(-1, 3)[self.point_of]
        angle = library.sqrt((camera[:, :3] ** 2).sum(1, keepdims=True))
        axis, cosine = camera[:, :3] / angle, library.cos(angle)
        moved = cosine * point + library.sin(angle) * library.cross(axis, point) + camera[:, 3:6]
        moved += (1 - cosine) * (axis * point).sum(1, keepdims=True) * axis
        flat = moved[:, :2] / moved[:, 2:]
        square = (flat**2).sum(1, keepdims=True)
        zoom = camera[:, 6:7] * (1 + square * (camera[:, 7:8] + square * camera[:, 8:]))
        return (zoom * flat - self.seen).ravel()
