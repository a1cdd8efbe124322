"""The certificate: the one place where a minimisation without `tol` is found to have converged.

Given an evaluated point, it asks for a few probes, one in each pass of the loop, and answers two
questions from those alone.

1. Is x stationary? The first probe, the survey, moves every unknown (`survey.py`).
2. Is anything nearby clearly lower? Beside a narrow valley or at a saddle, x is stationary to
   rounding and yet no minimum. Further probes look along Newton's direction (`newton_search.py`).

A search that leaves much of g unaccounted for has shown nothing, so the method goes on until it has
no hope of progress. If rounding then still keeps the search from finishing, precision is lost. If
the search is only cut short, by a kink or by its limit on products, x passes.

A probe says something about curvature only if f is smooth along it. One that meets a kink, a wall
or the edge of the domain is made again on the other side of x, and then shorter.

A solve with `tol` needs no certificate, but asks the second question to get away from an edge.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, first_of, times
from cgjax.geometry.protocol import Geometry
from cgjax.termination.newton_search import (
    MOST_UNKNOWNS,
    Leg,
    NewtonSearch,
    NewtonState,
    Outset,
    short_products,
)
from cgjax.termination.probe import PARABOLA, STRICT_PARABOLA, Move, Neighbourhood, Probe, Question
from cgjax.termination.survey import Survey

# A probe along which f is not smooth is made again at most this many times.
MOST_REPEATS = 5


class Answer(enum.IntEnum):
    """What the certificate says after a pass."""

    # It has nothing to add to what the method knows.
    NONE = 0
    # It needs another probe.
    PENDING = 1
    # The point is stationary, and nothing nearby is clearly lower.
    MINIMUM = 2
    # A probe is clearly lower, so the solve should go on from there.
    LOWER = 3
    # Rounding hides a valley, or neither f nor g changes over any probe, as after an underflow.
    PRECISION_LOSS = 4


class Inquiry(NamedTuple):
    """The state of the certificate.

    Attributes:
        length: The relative length of the next probe.
        repeats: The number of times that it has been made in vain.
        last_bend: The `Probe.bend` of the last of those.
        found_lower: Whether any probe has been clearly lower.
        slides: Whether the unknowns at zero are held. Where Newton's direction is blocked too, x
            can still slide along the edge, so every other search at an edge holds them.
        survey: None in a solve with `tol`.
        search: None in a solve without f.
    """

    length: Scalar
    repeats: Scalar
    last_bend: Scalar
    found_lower: Scalar
    slides: Scalar
    survey: Survey | None
    search: NewtonState | None

    @property
    def is_surveying(self) -> Scalar:
        return jnp.bool(False) if self.survey is None else self.survey.is_due

    @property
    def is_stationary(self) -> Scalar:
        return jnp.bool(False) if self.survey is None else self.survey.is_stationary

    @property
    def has_deferred(self) -> Scalar:
        """In a solve that goes on, whether the last point failed only by an unfinished search."""
        return self.is_stationary & ~self.found_lower

    def clear(self, noise: Scalar) -> Scalar:
        """The least change in f that counts, if the method has measured this noise."""
        return noise if self.survey is None else noise + self.survey.blur

    @property
    def is_walking(self) -> Scalar:
        return ~self.is_surveying & (self.search is not None and ~Leg.PRODUCT.of(self.search))


class Reply(NamedTuple):
    """The certificate's new state, its `Answer` and, if that is pending, the point to evaluate."""

    inquiry: Inquiry
    answer: Scalar
    point: Vector


@dataclasses.dataclass(frozen=True)
class Certificate:
    """Chooses probes and reads them. Unless it `judges`, it only looks for a lower point."""

    problem: Problem
    geometry: Geometry
    judges: bool

    @property
    def sees_valleys(self) -> bool:
        """Whether it has the memory for linear CG."""
        return self.problem.space.size <= MOST_UNKNOWNS

    def init(self, x: Vector) -> Inquiry:
        """The state before the first question."""
        space = self.problem.space
        search = NewtonState.at(space, vectors.zeros_like(x))
        return Inquiry(
            length=space.scalar(0),
            repeats=jnp.int32(0),
            last_bend=space.scalar(0),
            found_lower=jnp.bool(False),
            slides=jnp.bool(True),
            survey=Survey.first(space) if self.judges else None,
            search=search if self.problem.has_value else None,
        )

    def advance(self, state: Inquiry, centre: Iterate, seen: Iterate, question: Question) -> Reply:
        """Take in the probe `seen` of the point `centre`, or begin with that point."""
        state = choose(question.begins, self._opened(state, question), state)
        around = self._around(state, centre, question)
        probe = around.read(seen)
        is_smooth = ~question.begins & self._is_smooth(state, probe, question.noise)
        is_repeated = ~(question.begins | is_smooth | state.is_walking)
        is_repeated &= state.repeats < MOST_REPEATS

        after, outset = self._surveyed(state, around, probe, is_smooth, question)
        after, direction = self._searched(state, after, around, probe, is_smooth, outset, question)
        if after.survey is not None:
            around = self._around(after, centre, question)
            direction = choose(after.is_surveying, around.scatter(question.seed), direction)
            length = jnp.where(after.is_surveying, around.probe_length, after.length)
            after = after._replace(length=length)
        state, direction = choose(is_repeated, _repeated(state, probe), (after, direction))
        point, can_move = around.end_of(Move(direction, state.length))

        # A point that is not stationary is left to the method, unless that is at a loss.
        searches = state.search is not None and ~Leg.OVER.of(state.search)
        was_surveyed = state.survey is not None and state.survey.attempts > 0
        searches &= state.is_stationary | question.is_blocked | (question.is_stuck & was_surveyed)
        answer = first_of(
            (state.is_surveying | (searches & can_move), Answer.PENDING),
            (state.found_lower, Answer.LOWER),
            otherwise=self._verdict(state, around, can_move),
        )
        return Reply(state, answer, point)

    def _verdict(self, state: Inquiry, around: Neighbourhood, can_move: Scalar) -> Scalar:
        """The answer once all probes have been made, if none was clearly lower."""
        survey, search = state.survey, state.search
        if survey is None:
            return jnp.int32(Answer.NONE)
        # A round of a constrained solve need not be sure, as that solve has a search of its own.
        is_final = not self.problem.settings.intermediate
        is_unfinished = is_final and search is not None and search.is_unfinished(around)
        had_room = search is not None and search.products >= short_products(self.problem.space)
        return first_of(
            (survey.is_plateau & can_move, Answer.PRECISION_LOSS),
            (~survey.is_stationary | (is_unfinished & (survey.accuracy < jnp.inf)), Answer.NONE),
            (is_unfinished & had_room, Answer.PRECISION_LOSS),
            otherwise=Answer.MINIMUM,
        )

    def _opened(self, state: Inquiry, question: Question) -> Inquiry:
        """The state for a new point."""
        space, survey, search = self.problem.space, state.survey, state.search
        return state._replace(
            found_lower=jnp.bool(False),
            slides=question.is_blocked & ~state.slides,
            survey=survey and survey.of_new_point(space, question),
            search=search and search._replace(leg=jnp.int32(Leg.PRODUCT)),
        )

    def _surveyed(
        self,
        state: Inquiry,
        around: Neighbourhood,
        probe: Probe,
        is_smooth: Scalar,
        question: Question,
    ) -> tuple[Inquiry, Outset]:
        """The state after the probe, if that was a survey, and the outset for a search."""
        zero = self.problem.space.scalar(0)
        plain = Outset(offset=zero, goal=zero)
        if (survey := state.survey) is None:
            return state, plain
        # A survey that has been made in vain too often counts as failed.
        failed = survey._replace(is_due=survey.is_due & question.begins), plain
        surveyed = survey.after(around, probe, state.length, question)
        survey, outset = choose(survey.is_due & is_smooth, surveyed, failed)
        is_plateau = survey.is_plateau & ~(probe.rise > question.noise)
        return state._replace(survey=survey._replace(is_plateau=is_plateau)), outset

    def _searched(
        self,
        before: Inquiry,
        state: Inquiry,
        around: Neighbourhood,
        probe: Probe,
        is_smooth: Scalar,
        outset: Outset,
        question: Question,
    ) -> tuple[Inquiry, Vector]:
        """The state after the probe has served the search, and the direction of its next one."""
        state = state._replace(repeats=jnp.int32(0))
        if state.search is None:
            return state, probe.p
        clear = state.clear(question.noise)
        is_lower = (probe.rise < -clear) & jnp.isfinite(probe.rise + probe.bend)
        # Beside a kink some probe is always a little lower, and following those would be a crawl.
        found_lower = state.found_lower | (is_lower & (before.is_walking | state.is_stationary))
        newton = NewtonSearch(around, clear, question.is_blocked)
        begins = question.begins | before.is_surveying
        search, move = choose(
            before.is_walking,
            newton.after_stride(state.search, probe, state.length, found_lower),
            newton.after_product(state.search, probe, is_smooth, begins, outset),
        )
        state = state._replace(length=move.length, found_lower=found_lower, search=search)
        return state, move.direction

    def _around(self, state: Inquiry, centre: Iterate, question: Question) -> Neighbourhood:
        problem, extent = self.problem, self.geometry.extent(centre.x)
        # At an edge some unknowns are tiny only by accident, so all get the floor of the largest.
        largest = problem.space.max_norm(extent)
        floors = blockwise(lambda v: times(largest, jnp.ones_like(v.real)), extent)
        if state.survey is not None:
            usual = state.survey.floors(problem.x0, question.x0_max)
            floors = choose(question.is_blocked, floors, usual)
        return Neighbourhood.of(problem, self.geometry, centre, floors, state.slides)

    def _is_smooth(self, state: Inquiry, probe: Probe, noise: Scalar) -> Scalar:
        """Whether the change in g over the probe is due to curvature."""
        if not self.problem.has_value:
            return jnp.isfinite(probe.bend)
        is_mirrored = (state.repeats & 1 == 1) & probe.mirrors(state.last_bend)
        # A wall that has stopped the method lies downhill, so a doubt there is worth another call.
        surveys_downhill = state.is_surveying & (state.repeats & 1 == 0)
        share = self.problem.space.scalar(jnp.where(surveys_downhill, STRICT_PARABOLA, PARABOLA))
        return is_mirrored | probe.is_parabola(state.clear(noise), share)


def _repeated(state: Inquiry, probe: Probe) -> tuple[Inquiry, Vector]:
    """The state and the direction for the other side of x. Every second time it is shortened."""
    state = state._replace(
        length=jnp.where(state.repeats & 1 == 1, state.length / 10, state.length),
        repeats=state.repeats + 1,
        last_bend=probe.bend,
    )
    return state, vectors.scale(-1.0, probe.p)
