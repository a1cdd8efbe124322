"""All rounds as one flat loop, with one evaluation a pass, so that f is compiled only once.

A pass advances the ordinary loop on the round's subproblem. Once that has ended, a few more passes
review its solution and set up the next round. So under `vmap`, no solve waits for the rounds of
another.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from cgjax.constrained.failure import MOST_VALLEYS
from cgjax.constrained.lagrangian import Point, Terms
from cgjax.constrained.restoration import drawn_in
from cgjax.constrained.rounds import Rounds
from cgjax.constrained.state import Ending, Round, Sequel
from cgjax.constrained.valley import Valley, ValleySearch
from cgjax.core import manual_axes, observers, vectors
from cgjax.core.branching import update_if
from cgjax.core.constraints import Dual, Feasibility
from cgjax.core.objective import Evaluation, Iterate
from cgjax.core.problem import Outcome, Problem
from cgjax.core.result import History
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose, first_of
from cgjax.geometry import geometry_of
from cgjax.minimization import loop
from cgjax.minimization.algorithm import Algorithm
from cgjax.minimization.driver import Loop, LoopFor, Unconstrained
from cgjax.minimization.parts import Parts
from cgjax.minimization.state import LoopState, Phase
from cgjax.termination.failure import is_stuck
from cgjax.xla.kernels import with_few_kernels

RUNNING = Status.RUNNING.value
# A solve that ends for one of these reasons returns its last iterate, and any other its best point.
AT_LAST_ITERATE = (Status.CONVERGED, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED)


def loop_for(algorithm: Algorithm) -> LoopFor:
    """The function that gives the loop of the algorithm for a problem, constrained or not."""

    def of(problem: Problem) -> Loop:
        if problem.constraints is None:
            return Unconstrained(algorithm, problem)
        return Constrained(algorithm, problem, Rounds.of(problem, algorithm))

    return of


class Review(NamedTuple):
    """What is known of a subproblem that has ended, while further calls are made near its solution.

    Attributes:
        probe_passed: Whether it was solved to working precision.
        doubted: Whether the search has found a lower point, was cut short or was not made.
        valley: The search for a lower point, or None for a solve with `tol`, which makes none.
    """

    probe_passed: Scalar
    doubted: Scalar
    valley: Valley | None


class _Step(NamedTuple):
    """What a pass has decided. Unless a subproblem `begins`, the sequel's x is only evaluated."""

    sequel: Sequel
    review: Review
    begins: Scalar


class ConstrainedState(NamedTuple):
    """The whole state of a solve with constraints.

    Attributes:
        inner: The state of the round's subproblem. Its counts are those of the whole solve.
        round: The present round.
        best: The best point that has been evaluated. Its rows are NaN until one has been finite.
        review: The review of the subproblem that has ended last.
        status: The `Status` of the whole solve.
    """

    inner: LoopState
    round: Round
    best: Point
    review: Review
    status: Scalar

    @property
    def phase(self) -> Scalar:
        """The phase of the subproblem. The calls between rounds count as probes."""
        return first_of((self.is_between_rounds, Phase.PROBE), otherwise=self.inner.phase)

    @property
    def is_between_rounds(self) -> Scalar:
        return Phase.DONE.of(self.inner) & (self.status == RUNNING)

    @property
    def nit(self) -> Scalar:
        return self.inner.nit

    @property
    def iterate(self) -> Iterate:
        """The iterate, with the value of f alone."""
        return self.inner.iterate._replace(value=self.inner.iterate.aux.value)


class Constrained(NamedTuple):
    """The `Loop` of a problem with general constraints."""

    algorithm: Algorithm
    problem: Problem
    rounds: Rounds

    def init(self) -> ConstrainedState:
        space = self.problem.space
        present = self.rounds.opening(geometry_of(self.problem).project(self.problem.x0))
        inner = loop.init(self._parts(present, space.scalar(0), self.problem.x0))
        blank = self._last_point(inner, present)
        best = blank._replace(terms=blank.terms._replace(c=blank.terms.c + jnp.nan))
        valley = Valley.idle(self.problem, inner.point) if self.problem.limits.tol is None else None
        state = ConstrainedState(
            inner=inner,
            round=present,
            best=best,
            review=Review(probe_passed=jnp.bool(False), doubted=jnp.bool(False), valley=valley),
            status=jnp.int32(RUNNING),
        )
        return manual_axes.vary(state, space.separate_axes)

    def one_pass(self, state: ConstrainedState) -> ConstrainedState:
        lagrangian, valley = self.rounds.lagrangian(state.round), state.review.valley
        if valley is not None:
            fixed = lagrangian.constraints.with_fixed_activity(
                state.inner.iterate.aux.c, lagrangian.dual, valley.holds_activity
            )
            lagrangian = lagrangian._replace(constraints=fixed)
        evaluation = lagrangian.as_objective().evaluate(state.inner.point)
        state = with_few_kernels(lambda *given: self._advance(*given), state, evaluation)
        return manual_axes.vary(state, self.problem.space.separate_axes)

    def outcome(self, state: ConstrainedState) -> Outcome:
        inner, present, optimality = state.inner, state.round, self.rounds.optimality(state.round)
        last = self._last_point(inner, present)
        takes_last = _is_one_of(state.status, *AT_LAST_ITERATE)
        takes_last |= optimality.is_as_good(last, state.best)
        takes_last &= ~inner.iterate.estimated & jnp.isfinite(inner.iterate.value + last.norm)
        point = choose(takes_last | (state.status == Status.NON_FINITE.value), last, state.best)
        # A solve that has met the constraints once does not call them infeasible.
        was_feasible = (state.status == Status.INFEASIBLE.value) & optimality.is_feasible(point)
        status = first_of((was_feasible, Status.STALLED), otherwise=state.status)
        history = _with_entry(inner, point.terms.value, point.norm)
        found = loop.outcome(self._parts(present, point.norm), inner)
        return self._for_user(present, point, found._replace(status=status, history=history))

    def sample(self) -> Any:
        x0 = self.problem.x0
        parts = self._parts(self.rounds.first(x0), self.problem.space.scalar(0), x0)
        return Unconstrained(self.algorithm, parts.problem).sample()

    def _parts(self, present: Round, tol: Scalar, x0: Vector | None = None) -> Parts:
        """The parts that solve the round's subproblem to `tol`.

        Once it has begun, a solve reads its start only for the typical sizes of the unknowns. So
        those of the survey take its place, unless `x0` is given.
        """
        problem = drawn_in(self.problem, present.inside)
        precise = problem.limits.tol is None
        subproblem = dataclasses.replace(
            problem,
            x0=present.survey.typical if x0 is None else x0,
            objective=self.rounds.lagrangian(present).as_objective(),
            constraints=None,
            limits=problem.limits._replace(tol=tol),
            settings=dataclasses.replace(
                problem.settings, intermediate=True, always_probes=precise
            ),
            callback=problem.callback and functools.partial(self._call_back, present),
        )
        return Parts.of(subproblem, self.algorithm)

    def _advance(self, state: ConstrainedState, evaluation: Evaluation) -> ConstrainedState:
        """The state that follows from the evaluation at `state.inner.point`."""
        before, running = state.inner, state.status == RUNNING
        present, seen, tol = self._read(state.round, before.point, evaluation)
        parts = self._parts(present, tol)
        inner = loop.advance(parts, before, evaluation)
        history = _with_entry(inner, inner.iterate.aux.value, inner.iterate.norm)
        # The ordinary loop does not count the calls that are made after it has ended.
        call = state.is_between_rounds.astype(jnp.int32)
        inner = inner._replace(history=history, nfev=inner.nfev + call, njev=inner.njev + call)

        finite = jnp.isfinite(seen.norm + seen.terms.value + jnp.sum(seen.terms.c))
        better = running & finite & self.rounds.optimality(present).is_better(seen, state.best)
        state = state._replace(best=choose(better, seen, state.best))
        probe_passed = Phase.PROBE.of(before) & (inner.status == Status.CONVERGED.value)

        def reviewed(step: _Step) -> _Step:
            return self._review(parts, state, inner, seen, evaluation, probe_passed, step)

        same = Sequel(round=present, x=inner.point, continues=jnp.bool(False), status=state.status)
        step = _Step(sequel=same, review=state.review, begins=jnp.bool(False))
        sequel, review, begins = update_if(running & Phase.DONE.of(inner), reviewed, step)
        remember = self.algorithm.learns_curvature and sequel.continues
        begun = loop.begun_again(parts, inner, sequel.x, remember)
        # If the solve ends, its outcome needs this round's multipliers and the new survey.
        kept = inner._replace(point=sequel.x), present._replace(survey=sequel.round.survey)
        inner, present = choose(begins, (begun, sequel.round), kept)
        return state._replace(inner=inner, round=present, review=review, status=sequel.status)

    def _review(
        self,
        parts: Parts,
        state: ConstrainedState,
        inner: LoopState,
        seen: Point,
        evaluation: Evaluation,
        probe_passed: Scalar,
        same: _Step,
    ) -> _Step:
        """One pass of what follows a subproblem: a search for a valley, a survey, and a sequel."""
        problem, present, just_ended = self.problem, same.sequel.round, ~state.is_between_rounds
        probe_passed = jnp.where(just_ended, probe_passed, state.review.probe_passed)
        valley, surveyed = state.review.valley, ~just_ended
        lower = searching = wanted = jnp.bool(False)
        x = present.survey.nearby(problem, inner.iterate.x, present.number)
        if valley is not None:
            search, was_searching = ValleySearch(parts.problem, inner.iterate), valley.is_searching
            advanced, lower = search.advance(valley, seen.x, evaluation)
            exact = self.rounds.optimality(present).is_exact(inner.iterate) & ~present.is_first
            wanted = just_ended & (probe_passed | is_stuck(inner.status) | exact)
            valley = choose(was_searching, advanced, valley)
            valley = choose(wanted, search.begin(present.survey.units), valley)
            surveyed, searching = surveyed & ~was_searching, valley.is_searching
            x = choose(searching, search.point(valley), x)
        may_call = ~_is_one_of(inner.status, Status.STOPPED, Status.NON_FINITE)
        may_call &= problem.limits.has_room_for(inner.calls, 1)
        doubted = jnp.where(just_ended, ~wanted, state.review.doubted) | lower
        doubted |= ~(may_call | surveyed)
        review = Review(probe_passed=probe_passed, doubted=doubted, valley=valley)
        resumes = lower & may_call & (present.valleys < MOST_VALLEYS)
        ended = surveyed | ~may_call

        def sequel_of_round(_: Sequel) -> Sequel:
            return self._sequel(parts, present, inner, seen, state.best, review)

        resumed = present._replace(valleys=present.valleys + resumes.astype(jnp.int32))
        sequel = same.sequel._replace(round=resumed, x=choose(resumes, seen.x, x))
        sequel = update_if(ended, sequel_of_round, sequel)
        goes_on = sequel.status == RUNNING
        return _Step(
            sequel=sequel._replace(x=choose(goes_on, sequel.x, inner.iterate.x)),
            review=review,
            begins=(ended | resumes) & goes_on,
        )

    def _read(
        self, present: Round, x: Vector, evaluation: Evaluation
    ) -> tuple[Round, Point, Scalar]:
        """The round with this pass noted, the point x, and the subproblem's `tol` there."""
        problem, terms = drawn_in(self.problem, present.inside), evaluation.aux
        geometry = geometry_of(problem)
        g = geometry.read(x, evaluation).g
        norm = problem.norm(geometry.stationarity(x, g))
        # The subproblem's `tol` bounds the projected gradient, which narrow bounds cut off, so that
        # it would meet any goal once the penalty is large. The goal is therefore for the gradient
        # of the free unknowns, and is scaled here by the ratio of the two norms.
        free = geometry.face(x, g).gradient(g)
        free_norm = problem.norm(free)
        first_norm = jnp.where(present.first_norm == jnp.inf, free_norm, present.first_norm)
        present = present._replace(first_norm=first_norm, passes=present.passes + 1)
        goal = self.rounds.goal(present)
        inexact = goal.inexact(terms.c) * jnp.where(free_norm > 0, norm / free_norm, 0)
        tol = jnp.fmax(inexact, goal.final(x, terms, free, norm))
        tol = jnp.where(goal.ends_at(x, terms, free), jnp.inf, tol)
        return present, self._point(present, x, terms, norm), tol

    def _sequel(
        self,
        parts: Parts,
        present: Round,
        inner: LoopState,
        seen: Point,
        best: Point,
        review: Review,
    ) -> Sequel:
        """What follows a round that has ended as `inner`, with a survey that has `seen` a point."""
        problem, iterate, limits = self.problem, inner.iterate, self.problem.limits
        status, last = loop.outcome(parts, inner).status, self._last_point(inner, present)
        probed, geometry = present.survey, parts.geometry
        present = present._replace(
            survey=probed.at(problem, last, seen.x, seen.terms, present.is_first)
        )
        optimality = self.rounds.optimality(present)
        stationary = optimality.is_stationary(iterate, review.probe_passed, review.doubted)
        stationary &= ~iterate.estimated & jnp.isfinite(iterate.value)
        of_f = geometry.read(iterate.x, iterate.aux.evaluation()).g
        free = geometry.face(iterate.x, iterate.g).gradient(iterate.g)
        stationary &= ~self.rounds.goal(present).is_within_reach(last, free, status)
        ending = Ending(
            point=last,
            pull=geometry.face(iterate.x, iterate.g).restrict(vectors.subtract(of_f, iterate.g)),
            status=status,
            probe_passed=review.probe_passed,
            stationary=stationary,
        )
        sequel = self.rounds.after(present, ending, best)
        start_is_nan = present.is_first & (status == Status.NON_FINITE.value)
        status = first_of(
            (start_is_nan & (present.traps > 0), Status.STALLED),
            (start_is_nan, Status.NON_FINITE),
            (sequel.status != RUNNING, sequel.status),
            (_is_one_of(status, Status.STOPPED, Status.MAX_EVALUATIONS), status),
            (inner.nit >= limits.maxiter, Status.MAX_ITERATIONS),
            (jnp.logical_not(limits.has_room_for(inner.calls, 1)), Status.MAX_EVALUATIONS),
            otherwise=RUNNING,
        )
        return sequel._replace(status=status)

    def _point(self, present: Round, x: Vector, terms: Terms, norm: Scalar) -> Point:
        return Point(x, terms, self.rounds.lagrangian(present).updated_multipliers(terms.c), norm)

    def _last_point(self, inner: LoopState, present: Round) -> Point:
        return self._point(present, inner.iterate.x, inner.iterate.aux, inner.iterate.norm)

    def _call_back(self, present: Round, shown: Outcome) -> Scalar:
        """Show the user's callback an outcome of the subproblem."""
        assert self.problem.callback is not None
        unused_norm = jnp.full_like(shown.value, jnp.nan)
        point = self._point(present, shown.x, shown.aux, unused_norm)
        return self.problem.callback(self._for_user(present, point, shown))

    def _for_user(self, present: Round, point: Point, outcome: Outcome) -> Outcome:
        """The outcome at the point, with f and its gradient in place of the subproblem's."""
        x, terms, constraints = point.x, point.terms, self.rounds.constraints
        geometry = geometry_of(self.problem)
        feasibility = Feasibility(
            Dual(point.multipliers, present.dual.penalties),
            constraints.signs(terms.c, point.multipliers),
            present.penalty.typical_multipliers(),
            constraints.violations(terms.c).max(),
            self.rounds.optimality(present).is_feasible(point),
        )
        g = geometry.report(x, geometry.read(x, terms.evaluation()).g)
        return outcome._replace(x=x, value=terms.value, g=g, aux=terms.aux, feasibility=feasibility)


def _is_one_of(status: Scalar, *statuses: Status) -> Scalar:
    return functools.reduce(jnp.logical_or, (status == one.value for one in statuses))


def _with_entry(inner: LoopState, value: Scalar, norm: Scalar) -> History | None:
    """The history with f in its last entry, where the subproblem has put its own value."""
    entry, yes = History(value, norm, value, inner.njev), jnp.bool(True)
    return observers.record(inner.history, inner.nit, entry, yes, ~yes)
