"""The survey: one probe that moves every unknown, to tell whether x is stationary.

Δg shows how much of g a small relative change of x accounts for. That needs no scale for f, and no
comparison with a start that may have been very far off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core.box import without
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, times
from cgjax.linesearch.noise import SAFETY
from cgjax.termination.newton_search import Outset
from cgjax.termination.probe import NEARBY, Neighbourhood, Probe, Question

# The floor of an unknown starts as this fraction of min(|x0ᵢ|, 1).
FLOOR = 0.1
# Across a kink g is about half of Δg, so at any accuracy it may be at most this share of it.
LARGEST_SHARE = 0.05
# An entry of Δg can be small by chance, so each entry is compared with this factor of slack.
ENTRY_SLACK = 20.0
# No entry may be more than this share of its change, unless it is one of the exceptions.
LARGEST_ENTRY_SHARE = 0.4
# This fraction of the entries are exceptions.
ENTRY_EXCEPTIONS = 0.02
# A solve that has no other way gets this many surveys, in case more of them do so by chance.
MOST_SURVEYS = 3
# The floors are too high if the unknowns below them have this many times the effect of the others.
SWAMPING = 10.0
# f has vanished within this multiple of the rise that a move by one resolution causes.
VANISHED = 2.0
# A fall by this many resolutions of |f| is not worth a search.
NEGLIGIBLE = 10.0


class Survey(NamedTuple):
    """What the surveys of a point have shown. The last two fields carry over to the next point.

    Attributes:
        is_due: Whether the next probe is a survey.
        accuracy: The accuracy that was asked for.
        attempts: The number of surveys of this point.
        is_stationary: Whether x has passed the last of them.
        is_plateau: Whether g is zero, and no probe has changed g or raised f.
        blur: The error of f that the survey has shown, beyond the noise that the method measured.
        floor: The fraction that sets the floors of the unknowns.
        passing_norm: The greatest ‖g‖ at which another survey is likely to be passed.
    """

    is_due: Scalar
    accuracy: Scalar
    attempts: Scalar
    is_stationary: Scalar
    is_plateau: Scalar
    blur: Scalar
    floor: Scalar
    passing_norm: Scalar

    @classmethod
    def first(cls, space: Space) -> "Survey":
        """The state before any survey."""
        no, zero = jnp.bool(False), space.scalar(0)
        return cls(
            is_due=no,
            accuracy=zero,
            attempts=jnp.int32(0),
            is_stationary=no,
            is_plateau=no,
            blur=zero,
            floor=space.scalar(FLOOR),
            passing_norm=space.scalar(jnp.inf),
        )

    def of_new_point(self, space: Space, question: Question) -> "Survey":
        """The state before the first survey of a point. One at an edge gets none."""
        return self.first(space)._replace(
            is_due=~question.is_blocked,
            accuracy=question.accuracy,
            floor=self.floor,
            passing_norm=self.passing_norm,
        )

    def floors(self, x0: Vector, x0_max: Scalar) -> Vector:
        """The floor of each unknown. Where x0ᵢ is zero, ‖x0‖∞ takes its place, or else 1."""
        for_zeros = self.floor * jnp.where(x0_max > 0, x0_max, 1)

        def floor_of(start: jax.Array) -> jax.Array:
            # Scaling first keeps XLA from storing this as a vector outside the loop.
            least = abs(times(self.floor, start))
            least = jnp.where(least > 0, least, for_zeros.astype(least.dtype))
            return jnp.minimum(least, self.floor.astype(least.dtype))

        return blockwise(floor_of, x0)

    def after(
        self, around: Neighbourhood, probe: Probe, length: Scalar, question: Question
    ) -> tuple["Survey", Outset]:
        """The state after a survey of this length, and the outset of the search that follows.

        The entries of g are compared with their changes in sum, and also one by one, so that stiff
        unknowns do not hide soft ones. Once the solve settles for less than full accuracy, an
        unknown that has no effect on f need not pass by itself. So a minimum may lie at infinity in
        some unknowns.
        """
        space, share = around.problem.space, jnp.minimum(self.accuracy / length, LARGEST_SHARE)
        effects, changes = around.effects(around.g), around.effects(probe.change)
        size = abs(around.centre.value)
        no_effect = jnp.where(self.accuracy > space.resolution, space.resolution * size, 0)
        entry_share = jnp.minimum(ENTRY_SLACK * share, LARGEST_ENTRY_SHARE)

        def is_outlier(effect: jax.Array, change: jax.Array) -> jax.Array:
            allowed = jnp.fmax(entry_share * change.astype(space.dtype), no_effect)
            return effect.astype(space.dtype) > allowed

        def is_symmetric(
            effect: jax.Array, change: jax.Array, x: jax.Array, x0: jax.Array
        ) -> jax.Array:
            return (effect == 0) & (change > 0) & ((x == x0) | (x == 0))

        is_small = blockwise(lambda own, floor: own < 2 * floor, around.sizes, around.floors)
        effect, by_small, by_others, outliers, symmetric = space.reduce(
            [
                effects,
                without(blockwise(jnp.logical_not, is_small), changes),
                without(is_small, changes),
                blockwise(is_outlier, effects, changes),
                blockwise(is_symmetric, effects, changes, around.centre.x, around.problem.x0),
            ]
        )
        change = by_small + by_others
        passes_in_sum = (effect <= share * change) & (change < jnp.inf)
        passes = passes_in_sum & (outliers <= ENTRY_EXCEPTIONS * space.size)
        was_unlucky = (
            passes_in_sum & ~passes & question.is_stuck & (self.attempts + 1 < MOST_SURVEYS)
        )
        # An unknown far below its floor may be a tiny prefactor rather than zero. The probe then
        # moves it so far that it swamps the rest of Δg, and is made again with lower floors.
        is_swamped = passes & (by_small > SWAMPING * by_others) & (by_others > 0)
        # If g is mostly noise no move accounts for it, but it may be too small to matter to f.
        is_level = question.is_stuck & (effect <= question.noise) & (question.noise < jnp.inf)
        # f has vanished if moving x by its resolution would raise f by more than is left of it.
        rounding = VANISHED * space.resolution**2 * change / length
        has_vanished = size <= rounding
        noise = jnp.where(probe.is_parabola(question.noise), 0, SAFETY * probe.departure)
        survey = Survey(
            is_due=is_swamped | was_unlucky,
            accuracy=self.accuracy,
            attempts=self.attempts + 1,
            is_stationary=passes | is_level,
            # On a manifold, g is also zero wherever f changes only away from it.
            is_plateau=(effect + change == 0) & (around.problem.manifolds is None),
            blur=jnp.fmax(jnp.where(has_vanished, rounding, 0), noise),
            floor=self.floor * jnp.where(is_swamped, jnp.sqrt(by_others / by_small), 1),
            # A survey can fail on single entries alone, so the norm must also halve.
            passing_norm=around.centre.norm * jnp.fmin(share * change / effect, 0.5),
        )
        # For a convex f, a residual within this goal hides no fall nearby that would matter.
        goal = (question.noise + NEGLIGIBLE * space.resolution * size) / NEARBY
        goal = jnp.where(has_vanished, jnp.inf, goal)
        # An unknown that has stayed where its slope is exactly zero may be on a ridge.
        goal = jnp.where((symmetric > 0) | ~survey.is_stationary, 0, goal)
        return survey, Outset(offset=jnp.fmax(effect / change, space.eps / length), goal=goal)
