"""The search for a valley that a probe has missed, by a step of Newton's method.

Where curvatures differ by nearly 1/eps, as in a line fitted against years, the slope along a valley
is smaller than the change of gradient that rounding x causes across it. A probe is then passed far
from the minimum. Conjugate gradients on the quadratic model are not misled, since they remove the
steep part without rounding x, and take their products from long differences of the gradient.

Each pass makes one evaluation. The first two find lengths that equilibrate the Hessian (after Ruiz,
2001), the next ones are products, and the last tries the step. Only that trial counts as evidence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.constrained import scales
from cgjax.core import vectors
from cgjax.core.objective import Evaluation, Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.geometry import geometry_of
from cgjax.linalg.sampling import random_vector

# A difference of the gradient is taken over this fraction of the lengths.
DIFFERENCE = 0.03
# If the curvature is lost in its rounding, it is taken again over this fraction.
LONG_DIFFERENCE = 3.0
# This many passes find the lengths.
SCALING_PASSES = 2
# At most this many products follow. An offset in the data makes only a few directions steep.
MOST_PRODUCTS = 10
# The step is at most this many lengths long.
LONGEST_STEP = 100.0


class Valley(NamedTuple):
    """The state of a search. Vectors other than `lengths` are in units of those.

    Attributes:
        passes: The number of evaluations so far, or −1 if no search is going on.
        lengths: The length of a long move of each unknown.
        stiffness: About how much the function would curve over those lengths.
        difference: The fraction of the lengths over which the next difference is taken.
        step: Newton's step so far.
        residual: Minus the gradient of the model there.
        direction: The direction of the next evaluation.
    """

    passes: Scalar
    lengths: Vector
    stiffness: Scalar
    difference: Scalar
    step: Vector
    residual: Vector
    direction: Vector

    @classmethod
    def idle(cls, problem: Problem, x: Vector) -> "Valley":
        """The state between searches."""
        zeros = vectors.zeros_like(x)
        return cls(
            passes=jnp.int32(-1),
            lengths=vectors.magnitudes(zeros),
            stiffness=problem.space.scalar(0),
            difference=problem.space.scalar(DIFFERENCE),
            step=zeros,
            residual=zeros,
            direction=zeros,
        )

    @property
    def is_searching(self) -> Scalar:
        return self.passes >= 0


class ValleySearch(NamedTuple):
    """Looks for a point that is clearly lower than the iterate."""

    problem: Problem
    iterate: Iterate

    def begin(self, units: Vector) -> Valley:
        """The state before the first evaluation."""
        idle = Valley.idle(self.problem, self.iterate.x)
        return idle._replace(passes=jnp.int32(0), lengths=units, direction=self._random(0))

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
        scaling = state.passes < SCALING_PASSES
        following = choose(scaling, self._equilibrated(state, image), self._iterated(state, image))
        is_trial = self._is_trial(state)
        # In a sum of squares, rounding the steep terms changes the value by about this much.
        noise = (
            self.problem.space.resolution
            * jnp.sqrt(self._own_stiffness(state))
            * jnp.sqrt(abs(value))
        )
        lower = is_trial & (value <= here.value + noise) & self._falls_clearly(state, x, change)
        return following._replace(passes=jnp.where(is_trial, -1, following.passes)), lower

    @property
    def _trial_pass(self) -> int:
        # Rounding can cost one product more than there are unknowns.
        return SCALING_PASSES + min(self.problem.space.size + 1, MOST_PRODUCTS)

    def _is_trial(self, state: Valley) -> Scalar:
        return state.passes == self._trial_pass

    def _free(self, v: Vector) -> Vector:
        return geometry_of(self.problem).face(self.iterate.x, self.iterate.g).restrict(v)

    def _random(self, seed: int) -> Vector:
        return self._free(random_vector(self.problem.space, self.iterate.x, seed))

    def _multiple(self, state: Valley) -> Scalar:
        """The multiple of the direction at which to evaluate."""
        length = self.problem.space.max_norm(state.direction)
        of_step = jnp.minimum(1, LONGEST_STEP / length)
        return jnp.where(self._is_trial(state) | (length == 0), of_step, state.difference / length)

    def _equilibrated(self, state: Valley, image: Vector) -> Valley:
        """The state with lengths over which all entries of the gradient change about as much."""
        space, first = self.problem.space, state.passes == 0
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
            passes=state.passes + 1,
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
        rounding = space.resolution / state.difference * space.dot(state.direction, state.direction)
        unresolved = (abs(curvature) < rounding) & (state.difference < LONG_DIFFERENCE)
        again = state._replace(difference=space.scalar(LONG_DIFFERENCE))
        alpha = before / curvature
        convex = (alpha > 0) & (alpha < jnp.inf)
        # Without any curvature to go by, the step is downhill and about one length long.
        taken = jnp.where(convex, alpha, jnp.where(state.passes == SCALING_PASSES, 1, 0))
        step = vectors.add_scaled(state.step, taken, state.direction)
        residual = vectors.add_scaled(state.residual, -alpha, image)
        beta = space.dot(residual, residual) / before
        conjugate = self._free(vectors.add_scaled(residual, beta, state.direction))
        passes = jnp.where(convex & (beta > 0), state.passes + 1, self._trial_pass)
        direction = choose(passes == self._trial_pass, self._free(step), conjugate)
        following = state._replace(
            passes=passes,
            step=step,
            residual=residual,
            direction=direction,
            difference=space.scalar(DIFFERENCE),
        )
        return choose(unresolved, again, following)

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
        rounding = abs(here.value) + terms + space.eps * self._own_stiffness(state)
        return fall > space.resolution * rounding
