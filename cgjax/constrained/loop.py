"""All rounds as one flat loop, with one evaluation a pass, so that f is compiled only once.

A pass advances the ordinary loop on the round's subproblem. If that ends the round, the same pass
sets up the next one. So under `vmap`, no solve waits for the rounds of another.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from cgjax.constrained.failure import has_run_away
from cgjax.constrained.lagrangian import Terms
from cgjax.constrained.optimality import Point
from cgjax.constrained.rounds import Rounds
from cgjax.constrained.state import Ending, Round, Sequel
from cgjax.core import manual_axes, observers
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
from cgjax.xla.kernels import with_few_kernels

RUNNING = Status.RUNNING.value
# A solve that ends for one of these reasons returns its last iterate, and any other its best point.
AT_LAST_ITERATE = (Status.CONVERGED, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED)


def loop_for(algorithm: Algorithm) -> LoopFor:
    """The function that gives the loop of the algorithm for a problem, constrained or not."""

    def of(problem: Problem) -> Loop:
        if problem.constraints is None:
            return Unconstrained(algorithm, problem)
        return Constrained(algorithm, problem, Rounds(problem, problem.constraints))

    return of


class ConstrainedState(NamedTuple):
    """The whole state of a solve with constraints.

    Attributes:
        inner: The state of the round's subproblem. Its counts are those of the whole solve, and its
            phase is `DONE` between passes only if the whole solve has ended.
        round: The present round.
        best: The best point that has been evaluated. Its rows are NaN until one has been finite.
        status: The `Status` of the whole solve.
    """

    inner: LoopState
    round: Round
    best: Point
    status: Scalar

    @property
    def phase(self) -> Scalar:
        return self.inner.phase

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
        present = self.rounds.first(geometry_of(self.problem).project(self.problem.x0))
        inner = loop.init(self._parts(present, space.scalar(0)))
        blank = self._last_point(inner, present)
        best = blank._replace(terms=blank.terms._replace(c=blank.terms.c + jnp.nan))
        state = ConstrainedState(inner, present, best, jnp.int32(RUNNING))
        return manual_axes.vary(state, space.separate_axes)

    def one_pass(self, state: ConstrainedState) -> ConstrainedState:
        evaluation = self.rounds.lagrangian(state.round).as_objective().evaluate(state.inner.point)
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
        history = _with_entry(inner.history, inner.nit, point.terms.value, point.norm)
        found = loop.outcome(self._parts(present, point.norm), inner)
        return self._for_user(present, point, found._replace(status=status, history=history))

    def sample(self) -> Any:
        parts = self._parts(self.rounds.first(self.problem.x0), self.problem.space.scalar(0))
        return Unconstrained(self.algorithm, parts.problem).sample()

    def _parts(self, present: Round, tol: Scalar) -> Parts:
        """The parts that solve the round's subproblem to `tol`."""
        problem = self.problem
        precise = problem.limits.tol is None
        subproblem = dataclasses.replace(
            problem,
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
        history = _with_entry(inner.history, inner.nit, inner.iterate.aux.value, inner.iterate.norm)
        inner = inner._replace(history=history)

        finite = jnp.isfinite(seen.norm + seen.terms.value + jnp.sum(seen.terms.c))
        better = running & finite & self.rounds.optimality(present).is_better(seen, state.best)
        best = choose(better, seen, state.best)
        ran_away = has_run_away(self.problem, present, inner.iterate)
        # The iterate of a round that has yet to arrive anywhere is left over from the last round.
        ran_away &= (inner.status == RUNNING) & (inner.nit > before.nit)
        ended = running & (Phase.DONE.of(inner) | ran_away)

        def sequel_of_round(_: Sequel) -> Sequel:
            return self._sequel(parts, present, before, inner, seen.terms, ran_away)

        same = Sequel(present, inner.point, jnp.bool(False), state.status)
        sequel = update_if(ended, sequel_of_round, same)
        begins, remember = ended & (sequel.status == RUNNING), self.algorithm.learns_curvature
        begun = loop.begun_again(parts, inner, sequel.x, remember and sequel.continues)
        inner = inner._replace(phase=first_of((ended, Phase.DONE), otherwise=inner.phase))
        # If the solve ends, its outcome needs this round's multipliers and the new sizes of rows.
        kept = present._replace(row_sizes=sequel.round.row_sizes)
        inner, present = choose(begins, (begun, sequel.round), (inner, kept))
        return ConstrainedState(inner, present, best, sequel.status)

    def _read(
        self, present: Round, x: Vector, evaluation: Evaluation
    ) -> tuple[Round, Point, Scalar]:
        """The round with its first norm noted, the point x, and the subproblem's `tol` there."""
        problem, geometry, terms = self.problem, geometry_of(self.problem), evaluation.aux
        g = geometry.read(x, evaluation).g
        norm = problem.norm(geometry.stationarity(x, g))
        # The subproblem's `tol` bounds the projected gradient, which narrow bounds cut off, so that
        # it would meet any goal once the penalty is large. The goal is therefore for the gradient
        # of the free unknowns, and is scaled here by the ratio of the two norms.
        free_norm = problem.norm(geometry.face(x, g).gradient(g))
        first_norm = jnp.where(present.first_norm == jnp.inf, free_norm, present.first_norm)
        present = present._replace(first_norm=first_norm)
        goal = self.rounds.goal(present, terms.c) * jnp.where(free_norm > 0, norm / free_norm, 0)
        tol = jnp.fmax(goal, 0 if problem.limits.tol is None else problem.limits.tol)
        tol = jnp.where(present.is_first, jnp.inf, tol)
        return present, self._point(present, x, terms, norm), tol

    def _sequel(
        self,
        parts: Parts,
        present: Round,
        before: LoopState,
        inner: LoopState,
        seen: Terms,
        ran_away: Scalar,
    ) -> Sequel:
        """What follows a round whose last pass evaluated `seen` and made `inner` of `before`."""
        optimality, iterate = self.rounds.optimality(present), inner.iterate
        limits = self.problem.limits
        status = loop.outcome(parts, inner).status
        probe_passed = Phase.PROBE.of(before) & (status == Status.CONVERGED.value)
        curvature = optimality.curvature_of_f(iterate, before.point, seen)
        stationary = optimality.is_stationary(iterate, probe_passed, curvature)
        stationary &= ~iterate.estimated & jnp.isfinite(iterate.value)
        ran_away |= _is_one_of(status, Status.UNBOUNDED, Status.NON_FINITE)
        last = self._last_point(inner, present)
        sequel = self.rounds.after(
            present, Ending(last, status, ran_away, probe_passed, stationary)
        )
        start_is_nan = present.is_first & (status == Status.NON_FINITE.value)
        status = first_of(
            (start_is_nan & present.retried, Status.INFEASIBLE),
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


def _with_entry(
    history: History | None, nit: Scalar, value: Scalar, norm: Scalar
) -> History | None:
    """The history with f in entry `nit`, where the subproblem has put its own value."""
    yes = jnp.bool(True)
    return observers.record(history, nit, History(value, norm, value), yes, ~yes)
