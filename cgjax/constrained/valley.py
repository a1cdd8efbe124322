"""The search for a lower point that a probe has missed: along a valley, or down from a saddle.

Where curvatures differ by nearly 1/eps, as in a line fitted against years, the slope along a valley
is smaller than the change of gradient that rounding x causes across it. A probe is then passed far
from the minimum. Conjugate gradients on the quadratic model are not misled, since they remove the
steep part without rounding x, and take their products from long differences of the gradient.

At a saddle or a maximum there is no slope to follow. So conjugate gradients run again, from a
random residual. They meet a direction of negative curvature, or tend to that of the least.

Each pass makes one evaluation, and only a trial counts as evidence.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.core import vectors
from cgjax.core.objective import Evaluation, Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, first_of
from cgjax.geometry import geometry_of
from cgjax.linalg.sampling import random_vector

# A difference of the gradient is taken over this fraction of the lengths.
DIFFERENCE = 0.03
# If the curvature is lost in its rounding, it is taken again over this fraction.
LONG_DIFFERENCE = 3.0
# A run takes at most this many products. An offset in the data makes only a few directions steep.
MOST_PRODUCTS = 10
# The step is at most this many lengths long.
LONGEST_STEP = 100.0
# The second run moves by this power of the resolution. Over a longer move, the penalty of a curved
# row would hide that the Lagrangian curves downwards.
SHORT_POWER = 1 / 3
# A fall is clear if it exceeds this many roundings of f, or the resolution if that is less.
ROUNDINGS = 30.0


class Stage(enum.IntEnum):
    """What the next evaluation is for. The stages follow in this order."""

    IDLE = 0
    FIRST_LENGTHS = 1  # This and the next find lengths that equilibrate the Hessian (Ruiz, 2001).
    LENGTHS = 2
    NEWTON = 3  # A product for Newton's step.
    NEWTON_TRIAL = 4
    CURVATURE = 5  # A product for the direction of least curvature.
    FORTH = 6  # This and the next are trials on either side along that direction.
    BACK = 7


class Valley(NamedTuple):
    """The state of a search. Vectors other than `lengths` are in units of those.

    Attributes:
        stage: A `Stage`, as an integer.
        products: The number of products in this run of conjugate gradients.
        lengths: The length of a long move of each unknown.
        stiffness: About how much the function would curve over those lengths.
        is_long: Whether the next difference is a long one.
        step: The solution of this run so far.
        residual: Minus the gradient of the model there.
        direction: The direction of the next evaluation.
    """

    stage: Scalar
    products: Scalar
    lengths: Vector
    stiffness: Scalar
    is_long: Scalar
    step: Vector
    residual: Vector
    direction: Vector

    @classmethod
    def idle(cls, problem: Problem, x: Vector) -> "Valley":
        """The state between searches."""
        zeros = vectors.zeros_like(x)
        return cls(
            stage=jnp.int32(Stage.IDLE),
            products=jnp.int32(0),
            lengths=vectors.magnitudes(zeros),
            stiffness=problem.space.scalar(0),
            is_long=jnp.bool(False),
            step=zeros,
            residual=zeros,
            direction=zeros,
        )

    @property
    def is_searching(self) -> Scalar:
        return ~self.is_in(Stage.IDLE)

    @property
    def holds_activity(self) -> Scalar:
        """Whether rows keep their activity, as differences must not cross the kinks at limits.

        The last trials see the true limits, since a minimum may curve downwards beyond them.
        """
        return self.is_searching & (self.stage < Stage.FORTH.value)

    def is_in(self, stage: Stage) -> Scalar:
        return self.stage == stage.value


class ValleySearch(NamedTuple):
    """Looks for a point that is clearly lower than the iterate."""

    problem: Problem
    iterate: Iterate

    def begin(self, units: Vector) -> Valley:
        """The state before the first evaluation."""
        idle = Valley.idle(self.problem, self.iterate.x)
        stage = jnp.int32(Stage.FIRST_LENGTHS)
        return idle._replace(stage=stage, lengths=units, direction=self._random(0))

    def point(self, state: Valley) -> Vector:
        """The point to evaluate next."""
        move = vectors.scale(self._multiple(state), scales.weighted(state.lengths, state.direction))
        return geometry_of(self.problem).retract(self.iterate.x, move)

    def advance(self, state: Valley, x: Vector, seen: Evaluation) -> tuple[Valley, Scalar]:
        """The state after the evaluation at x, and whether x has proved to be clearly lower."""
        geometry, here = geometry_of(self.problem), self.iterate
        value, g, _ = geometry.read(x, seen)
        assert value is not None
        change = self._free(vectors.subtract(geometry.transport(x, here.x, g), here.g))
        image = vectors.scale(1 / self._multiple(state), scales.weighted(state.lengths, change))
        is_trial = state.is_in(Stage.NEWTON_TRIAL) | (state.stage >= Stage.FORTH.value)
        following = choose(is_trial, self._after_trial(state), self._iterated(state, image))
        scaling = state.stage < Stage.NEWTON.value
        following = choose(scaling, self._equilibrated(state, image), following)
        # In a sum of squares, rounding the steep terms changes the value by about this much.
        steep = jnp.sqrt(self._own_stiffness(state)) * jnp.sqrt(abs(value))
        no_higher = value <= here.value + self.problem.space.resolution * steep
        lower = is_trial & no_higher & self._falls_clearly(state, x, change)
        stage = first_of((lower | state.is_in(Stage.BACK), Stage.IDLE), otherwise=following.stage)
        return following._replace(stage=stage), lower

    def _free(self, v: Vector) -> Vector:
        return geometry_of(self.problem).face(self.iterate.x, self.iterate.g).restrict(v)

    def _random(self, seed: int) -> Vector:
        return self._free(random_vector(self.problem.space, self.iterate.x, seed))

    def _difference(self, state: Valley) -> Scalar:
        """The fraction of the lengths over which the next difference is taken."""
        space = self.problem.space
        short = space.scalar(space.resolution**SHORT_POWER)
        usual = jnp.where(state.stage >= Stage.CURVATURE.value, short, DIFFERENCE)
        return jnp.where(state.is_long, LONG_DIFFERENCE, usual)

    def _multiple(self, state: Valley) -> Scalar:
        """The multiple of the direction at which to evaluate."""
        length = self.problem.space.max_norm(state.direction)
        of_step = jnp.minimum(1, LONGEST_STEP / length)
        is_step = state.is_in(Stage.NEWTON_TRIAL) | (length == 0)
        return jnp.where(is_step, of_step, self._difference(state) / length)

    def _after_trial(self, state: Valley) -> Valley:
        """The start of the second run after Newton's step, and else the trial on the other side."""
        random, back = self._random(2), vectors.scale(-1.0, state.direction)
        return state._replace(
            stage=state.stage + 1,
            products=jnp.int32(0),
            step=vectors.zeros_like(random),
            residual=random,
            direction=choose(state.is_in(Stage.NEWTON_TRIAL), random, back),
        )

    def _equilibrated(self, state: Valley, image: Vector) -> Valley:
        """The state with lengths over which all entries of the gradient change about as much."""
        space, first = self.problem.space, state.is_in(Stage.FIRST_LENGTHS)
        # Over too short a length, the change of an entry is lost in its rounding.
        slopes = self._free(scales.weighted(state.lengths, self.iterate.g))
        image = blockwise(lambda change, slope: abs(change) + abs(slope), image, slopes)
        visible = space.resolution**0.5 * abs(self.iterate.value)
        stiffness = jnp.where(first, jnp.maximum(space.max_norm(image), visible), state.stiffness)

        def length(old: jax.Array, entry: jax.Array) -> jax.Array:
            # The whole ratio is right for an unknown whose entry changes through the others. For
            # one with a curvature of its own it is the square of what is right.
            ratio = stiffness / entry.astype(space.dtype)
            new = vectors.times(jnp.where(first, ratio, jnp.sqrt(jnp.minimum(ratio, 1))), old)
            return jnp.where((new > 0) & (new < jnp.inf), new, old)

        lengths = blockwise(length, state.lengths, image)
        downhill = vectors.scale(-1 / stiffness, scales.weighted(lengths, self.iterate.g))
        residual = choose(stiffness > 0, self._free(downhill), state.step)
        return state._replace(
            stage=state.stage + 1,
            lengths=lengths,
            stiffness=stiffness,
            residual=residual,
            direction=choose(first, self._random(1), self._free(residual)),
        )

    def _iterated(self, state: Valley, image: Vector) -> Valley:
        """The state after one iteration of conjugate gradients."""
        space, image = self.problem.space, vectors.scale(1 / state.stiffness, image)
        before = space.dot(state.residual, state.residual)
        curvature = space.dot(state.direction, image)
        squared_length = space.dot(state.direction, state.direction)
        rounding = space.resolution / self._difference(state) * squared_length
        unresolved = (abs(curvature) < rounding) & ~state.is_long
        alpha = before / curvature
        convex = (alpha > 0) & (alpha < jnp.inf)
        # Without any curvature to go by, the step is downhill and about one length long.
        taken = jnp.where(convex, alpha, jnp.where(state.products == 0, 1, 0))
        step = vectors.add_scaled(state.step, taken, state.direction)
        residual = vectors.add_scaled(state.residual, -alpha, image)
        beta = space.dot(residual, residual) / before
        conjugate = self._free(vectors.add_scaled(residual, beta, state.direction))
        # Rounding can cost one product more than there are unknowns.
        goes_on = convex & (beta > 0) & (state.products + 1 < min(space.size + 1, MOST_PRODUCTS))
        trial = choose(state.is_in(Stage.CURVATURE) & ~convex, state.direction, self._free(step))
        following = state._replace(
            stage=jnp.where(goes_on, state.stage, state.stage + 1),
            products=state.products + 1,
            is_long=jnp.bool(False),
            step=step,
            residual=residual,
            direction=choose(goes_on, conjugate, trial),
        )
        return choose(unresolved, state._replace(is_long=jnp.bool(True)), following)

    def _own_stiffness(self, state: Valley) -> Scalar:
        """About how much the function curves over the sizes of the unknowns, which set rounding."""
        sizes = scales.sizes(self.problem, self.iterate.x)
        return state.stiffness * scales.largest_ratio(self.problem, sizes, state.lengths) ** 2

    def _falls_clearly(self, state: Valley, x: Vector, change: Vector) -> Scalar:
        """Whether the slopes, which are more accurate than values, show a fall beyond rounding."""
        space, here = self.problem.space, self.iterate
        move = self._free(geometry_of(self.problem).chord(here.x, x))
        fall = -space.dot(move, vectors.add_scaled(self._free(here.g), 0.5, change))
        terms = space.dot(vectors.magnitudes(move), vectors.magnitudes(here.aux.g))
        of_f = min(ROUNDINGS * space.eps, space.resolution) * (abs(here.value) + terms)
        return fall > of_f + space.resolution * space.eps * self._own_stiffness(state)
