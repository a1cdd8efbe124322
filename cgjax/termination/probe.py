"""Probes: evaluations at x + p, a short way from the point x that is being examined.

The change Δg in the gradient over a probe is about H·p, for the Hessian H. Lengths are relative.
The size of an unknown is |xᵢ| plus a floor, so that one at zero is moved too, and the length of p
is the greatest |pᵢ| over its unknown's size.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, products, real_product, times
from cgjax.geometry.protocol import Face, Geometry
from cgjax.linalg.sampling import random_vector
from cgjax.linesearch.noise import JUMP

# f is a parabola along a probe if it departs from one by at most this share of |pᵀg| + |pᵀΔg|.
PARABOLA = 0.01
# A kink halfway along a probe passes for a parabola. This stricter share makes that far rarer.
STRICT_PARABOLA = 1e-4
# A point counts as nearby if no unknown differs by more than this fraction of its size.
NEARBY = 0.1
# An unknown counts as being at zero if it is below this fraction of its floor.
NEAR_ZERO = 0.003


class Question(NamedTuple):
    """What the loop says when it has a point examined.

    Attributes:
        begins: Whether it asks about a new point. Otherwise the pass has made a probe.
        accuracy: The relative change of x that must account for g. It is infinite once the method
            has no hope of further progress.
        is_blocked: Whether a lower point is wanted even if x is not stationary.
        is_stuck: Whether the method has given up.
        noise: The error of f near the point.
        x0_max: ‖x0‖∞.
        seed: A number that differs from pass to pass.
    """

    begins: Scalar
    accuracy: Scalar
    is_blocked: Scalar
    is_stuck: Scalar
    noise: Scalar
    x0_max: Scalar
    seed: Scalar


class Probe(NamedTuple):
    """What an evaluation at x + p shows.

    Attributes:
        p: The move as it was made, after rounding and any bounds.
        change: Δg, within the face.
        slope: pᵀg.
        bend: pᵀΔg, the change in that slope.
        rise: The change in f.
    """

    p: Vector
    change: Vector
    slope: Scalar
    bend: Scalar
    rise: Scalar

    @property
    def departure(self) -> Scalar:
        """How far f is from the parabola that the slopes at both ends give."""
        return abs(self.rise - self.slope - self.bend / 2)

    def is_parabola(self, noise: Scalar, share: Scalar | float = PARABOLA) -> Scalar:
        """Whether f shows that Δg is due to curvature, and not to a kink, a wall or an edge."""
        allowed = share * (abs(self.slope) + abs(self.bend)) + JUMP * noise
        return jnp.isfinite(self.departure) & (self.departure <= allowed)

    def mirrors(self, opposite_bend: Scalar) -> Scalar:
        """Whether g shows the same, by changing as it did on the other side of x.

        That serves where f is noisier than was thought, or has a flat minimum like that of x⁴.
        """
        is_equal = abs(self.bend - opposite_bend) < PARABOLA * abs(self.bend)
        return is_equal & jnp.isfinite(self.departure)


class Move(NamedTuple):
    """Where the next probe goes: this length along a direction of any length."""

    direction: Vector
    length: Scalar


@dataclasses.dataclass(frozen=True)
class Neighbourhood:
    """The surroundings of an evaluated point, the `centre`.

    Attributes:
        face: The subspace of the unknowns that are free to move.
        g: The gradient within it.
        uphill: The same, but pointing out of the box where g is zero at a bound.
        floors: The floor of each unknown.
        sizes: The size of each unknown.
    """

    problem: Problem
    geometry: Geometry
    centre: Iterate
    face: Face
    g: Vector
    uphill: Vector
    floors: Vector
    sizes: Vector

    @classmethod
    def of(
        cls, problem: Problem, geometry: Geometry, centre: Iterate, floors: Vector, slides: Scalar
    ) -> "Neighbourhood":
        """The neighbourhood with these floors.

        If x `slides` along the edge of the domain, the unknowns near zero have no size and so stay
        where they are, as zero is where most domains end.
        """

        def size_of(extent: jax.Array, floor: jax.Array) -> jax.Array:
            return jnp.where(slides & (abs(extent) < NEAR_ZERO * floor), 0, abs(extent) + floor)

        # Nothing presses an unknown against its bound if its slope is zero, so it is probed too.
        uphill = geometry.released(centre.x, centre.g)
        face = geometry.face(centre.x, uphill)
        return cls(
            problem=problem,
            geometry=geometry,
            centre=centre,
            face=face,
            g=face.gradient(centre.g),
            uphill=face.gradient(uphill),
            floors=floors,
            sizes=blockwise(size_of, geometry.extent(centre.x), floors),
        )

    @property
    def probe_length(self) -> float:
        """The length at which the rounding of x and the change in H spoil Δg about equally."""
        return self.problem.space.resolution**0.5

    def read(self, near: Iterate) -> Probe:
        """The probe that the evaluation `near` has made."""
        centre, geometry = self.centre, self.geometry
        p, near_g = geometry.chord(centre.x, near.x), geometry.transport(near.x, centre.x, near.g)
        change = self.face.restrict(vectors.subtract(near_g, centre.g))
        slope, bend = self.problem.space.reduce([products(p, self.g), products(p, change)])
        return Probe(p, change, slope, bend, near.value - centre.value)

    def scatter(self, seed: Scalar) -> Vector:
        """A direction that moves every unknown downhill, by a random share of its size."""
        random = self.sized(random_vector(self.problem.space, self.centre.x, seed))
        return blockwise(lambda v, g: jnp.where(real_product(v, g) > 0, -v, v), random, self.uphill)

    def sized(self, v: Vector) -> Vector:
        """v, with each entry multiplied by its unknown's size."""
        return blockwise(times, self.sizes, v)

    def effects(self, g: Vector) -> Vector:
        """How far a gradient would change f, if each unknown changed by its own size."""
        return self.sized(vectors.magnitudes(g))

    def length(self, v: Vector) -> Scalar:
        """The relative length of a move."""
        shares = blockwise(lambda v, size: jnp.where(size > 0, abs(v) / size, 0), v, self.sizes)
        return self.problem.space.max_norm(shares)

    def end_of(self, move: Move) -> tuple[Vector, Scalar]:
        """The point to evaluate for a move, and whether any unknown is free to follow it."""
        direction = self.face.feasible(move.direction)
        multiple = move.length / self.length(direction)
        can_move = jnp.isfinite(multiple) & (multiple > 0)
        step = choose(can_move, vectors.scale(multiple, direction), vectors.zeros_like(direction))
        return self.geometry.retract(self.centre.x, step), can_move
