"""Steps along lines: a method of descent gives the direction, and a search gives the length."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, choose, first_of
from cgjax.descent.protocol import Descent, Direction, Step
from cgjax.geometry import geometry_of
from cgjax.geometry.protocol import Geometry
from cgjax.linesearch.interpolation import rounding
from cgjax.linesearch.protocol import Trial
from cgjax.minimization.algorithm import AlongLines
from cgjax.minimization.gate import Move, Proposal
from cgjax.minimization.scheduler import restart_is_scaled
from cgjax.minimization.search import Acceptance, SafeguardedSearch, Search, size_of
from cgjax.minimization.state import LoopState, Phase
from cgjax.minimization.stepper import Report
from cgjax.minimization.unblocking import NewtonState, Stage, Unblocker
from cgjax.termination.protocol import StepSummary
from cgjax.termination.success import GradientTolerance
from cgjax.xla.one_kernel.branches import if_needed

# A fall in f says something about curvature only if it exceeds this many roundings of f.
RELIABLE_FALL = 1e3


class LineState(NamedTuple):
    """The present line, and what the method of descent remembers of the earlier ones.

    Attributes:
        search: The present line and its search.
        descent: The state of the method of descent.
        newton: The state of the `Unblocker`, or None if there is none.
        landing: Whether a trial was just accepted, but the end of the step has yet to be evaluated
            because a projection or an optax loop chooses it.
    """

    search: Search
    descent: PyTree
    newton: NewtonState | None
    landing: Scalar


@dataclasses.dataclass(frozen=True)
class LineStepper:
    """The `Stepper` that searches along lines.

    A step ends at an accepted trial, at the minimiser of a parabola, or at a projection.

    Attributes:
        unblocker: The source of Newton's direction at the edge of the domain, if the solve has one.
        projects: Whether an accepted trial is followed by a projection.
        ends_elsewhere: Whether a projection or an optax loop may move x off the accepted trial.
    """

    problem: Problem
    geometry: Geometry
    tolerance: GradientTolerance
    descent: Descent
    search: SafeguardedSearch
    unblocker: Unblocker | None
    projects: bool
    ends_elsewhere: bool

    @classmethod
    def of(cls, problem: Problem, algorithm: AlongLines) -> "LineStepper":
        """The stepper that runs the algorithm on the problem."""
        geometry = geometry_of(problem)
        # A point that is not evaluated would have no `carry` of its own from the user's function.
        interpolates = algorithm.interpolate and not problem.objective.carry
        search = SafeguardedSearch(
            problem, geometry, algorithm.search, algorithm.initial_step, interpolates
        )
        ends_elsewhere = algorithm.projects or problem.settings.external_steps
        unblocks = search.follows_gate and not ends_elsewhere and Unblocker.suits(problem)
        return cls(
            problem,
            geometry,
            GradientTolerance(problem, geometry),
            algorithm.descent,
            search,
            Unblocker(problem, geometry) if unblocks else None,
            algorithm.projects,
            ends_elsewhere,
        )

    @property
    def estimates(self) -> bool:
        return self.search.interpolate

    def init(self, x: Vector) -> LineState:
        preconditioned = self.problem.objective.precondition is not None
        descent = self.descent.init(self.problem.space, x, preconditioned)
        newton = None if self.unblocker is None else self.unblocker.init(x)
        return LineState(self.search.init(x), descent, newton, jnp.asarray(False))

    def noise(self, own: LineState) -> Scalar:
        return own.search.noise.allowance

    def propose(self, state: LoopState, seen: Iterate) -> tuple[LineState, Proposal]:
        own, trial = state.stepper, self._trial(state, seen)
        searching = Phase.SEARCH.of(state) & (own.newton is None or ~own.newton.solving)
        search, acceptance = self.search.step(own.search, trial, searching, state)
        end_pending = acceptance.accepted & self.ends_elsewhere
        if self.projects:
            # A trial that already meets `tol` is taken as it is, without the projection.
            end_pending &= ~trial.converged
        offered = (acceptance.accepted & ~end_pending) | Phase.STEP_END.of(state)
        own = own._replace(search=search, landing=end_pending)
        return own, Proposal(
            self._end_of_step(state.iterate, seen, search, acceptance),
            offered=offered,
            is_step=offered,
            finite=trial.slope < jnp.inf,
            noise=self.noise(own),
            claim=jnp.minimum(seen.value, state.iterate.value),
            exempt=jnp.asarray(not self.search.follows_gate or self.ends_elsewhere),
        )

    def update(
        self, old: Iterate, state: LoopState, seen: Iterate, move: Move
    ) -> tuple[LineState, Report]:
        problem, own, new = self.problem, state.stepper, state.iterate
        step = self._descent_step(old, state, seen, move)
        descent, direction = if_needed(
            move.arrived,
            lambda: self.descent.update(problem.space, own.descent, step),
            (own.descent, own.search.direction),
        )
        newton, direction, begins = self._with_newton(state, seen, move, direction)
        # A value-only call for the first trial is wasted if the solve is about to end.
        may_call = begins & (state.status == Status.RUNNING.value)
        may_call &= ~self.tolerance.is_met(new.norm, new.value)
        may_call &= (state.nit < problem.limits.maxiter) & problem.limits.has_room_for(
            state.calls, 4
        )
        begun, calls = self.search.begin(own.search, new, direction, state.nit, may_call)
        # If no line begins, `begun.d` is the old direction, so d needs no select.
        search = choose(begins, begun, own.search._replace(d=begun.d))
        search = search.after_refusal(move.refused, Phase.SEARCH.of(state))

        last = search.last
        summary = StepSummary(
            alpha=last.alpha,
            length=last.alpha * jnp.sqrt(own.search.line.d_d),
            quadratic=last.quadratic_steps > 0,
            curvature=(last.end_slope - last.slope) / (last.alpha * own.search.line.d_d),
            next_length=search.alpha * jnp.sqrt(search.line.d_d),
        )
        phase = first_of((own.landing, Phase.STEP_END), otherwise=Phase.SEARCH)
        report = Report(phase, search.failed, search.steepest, calls, summary)
        return LineState(search, descent, newton, own.landing), report

    def point(self, state: LoopState, seen: Iterate) -> Vector:
        x, search, space = state.iterate.x, state.stepper.search, self.problem.space
        point = self.search.point(x, search.d, search.alpha)
        if self.unblocker is not None:
            newton = state.stepper.newton
            point = choose(newton.solving, self.unblocker.point(newton, x), point)
        if not self.projects:
            return point
        # x is projected onto the hyperplane through the accepted trial that is normal to g there.
        distance = space.dot(seen.g, vectors.subtract(x, seen.x)) / space.dot(seen.g, seen.g)
        return choose(Phase.STEP_END.of(state), vectors.add_scaled(x, -distance, seen.g), point)

    def _with_newton(
        self, state: LoopState, seen: Iterate, move: Move, direction: Direction
    ) -> tuple[NewtonState | None, Direction, Scalar]:
        """Newton's direction in place of the method's, if it is due, and whether a line begins."""
        if self.unblocker is None:
            return None, direction, move.arrived
        own = state.stepper
        at_work = own.search.blocked | (own.newton.blocked > 0)
        at_work |= own.newton.stage != Stage.DESCENT.value
        unblocked = functools.partial(self._unblocked, state, seen, move, direction)
        return if_needed(at_work, unblocked, (own.newton, direction, move.arrived))

    def _unblocked(
        self, state: LoopState, seen: Iterate, move: Move, direction: Direction
    ) -> tuple[NewtonState | None, Direction, Scalar]:
        assert self.unblocker is not None
        search, newton, iterate = state.stepper.search, state.stepper.newton, state.iterate
        size = size_of(self.problem, self.geometry, iterate.x, search.line.x_max)
        noise = search.noise.allowance
        differenced = Phase.SEARCH.of(state) & newton.solving
        solved, found = self.unblocker.on_difference(newton, iterate, seen, noise, size)
        length = search.last.alpha * jnp.sqrt(search.line.d_d)
        arrived = self.unblocker.on_arrival(newton, iterate, search.blocked, length, size)
        newton = choose(move.arrived, arrived, choose(differenced, solved, newton))
        is_newton = newton.stage == Stage.NEWTON.value
        found = found._replace(d=choose(differenced, found.d, search.d))
        return newton, choose(is_newton, found, direction), move.arrived | (differenced & is_newton)

    def _slope(self, x: Vector, search: Search, seen: Iterate) -> Scalar:
        """φ′(α) at the evaluation `seen`, on the line from x."""
        terms = self.geometry.slope_terms(x, search.d, search.alpha, seen.x, seen.g)
        return self.problem.space.reduce([terms])[0]

    def _trial(self, state: LoopState, seen: Iterate) -> Trial:
        """The evaluation as a line search is shown it, with +∞ for one that is not finite."""
        search = state.stepper.search
        slope = self._slope(state.iterate.x, search, seen)
        finite = jnp.isfinite(slope + seen.value if self.problem.has_value else slope)
        converged = finite & self.tolerance.is_met(seen.norm, seen.value)
        value, slope = (jnp.where(finite, scalar, jnp.inf) for scalar in (seen.value, slope))
        return Trial(search.alpha, value, slope, self.problem.space.dot(seen.g, seen.g), converged)

    def _end_of_step(
        self, old: Iterate, seen: Iterate, search: Search, acceptance: Acceptance
    ) -> Iterate:
        """The point evaluated or, if the step is interpolated, an estimate at its end."""
        if not self.estimates:
            return seen

        def interpolated() -> Iterate:
            x = self.search.point(old.x, search.d, search.alpha)
            before, after = (self.geometry.transport(end.x, x, end.g) for end in (old, seen))
            # On a quadratic the gradient is linear in α, and f falls by half of α|φ′(0)|.
            g = vectors.add_scaled(before, acceptance.ratio, vectors.subtract(after, before))
            value = old.value + search.alpha * search.line.slope / 2
            estimate = seen._replace(x=x, g=g, value=value, estimated=acceptance.interpolated)
            return choose(acceptance.interpolated, estimate, seen)

        return if_needed(acceptance.interpolated, interpolated, seen)

    def _descent_step(self, old: Iterate, state: LoopState, seen: Iterate, move: Move) -> Step:
        """The pass as the method of descent is told of it."""
        problem, geometry, new = self.problem, self.geometry, state.iterate
        search = state.stepper.search
        line, last, d = search.line, search.last, search.d
        transport = functools.partial(geometry.transport, old.x, new.x)
        s, known = None, {}
        if geometry.is_linear and not self.ends_elsewhere:
            # The step is exactly αd, so the search has already found these inner products. An
            # interpolated step ends where the slope is zero.
            slope = jnp.where(new.estimated, 0, self._slope(old.x, search, seen))
            slope = jnp.where(move.arrived, slope, line.slope)
            known = {("d", "d"): line.d_d, ("d", "g"): slope, ("d", "y"): slope - line.slope}
            known |= {("d", "gprev"): line.slope, ("gprev", "gprev"): line.g_g}
        else:
            s = geometry.displacement(old.x, vectors.scale(last.alpha, d), new.x)
        fall = old.value - new.value
        reliable = ~new.estimated & (jnp.abs(fall) > RELIABLE_FALL * rounding(line))
        return Step(
            taken=move.stepped,
            restart=Phase.RESTART.of(state) | Phase.BEST.of(state),
            g=new.g,
            gprev=transport(old.g),
            d=transport(d),
            s=s,
            alpha=last.alpha,
            norm=jnp.where(move.arrived, seen.norm, old.norm),
            fall=jnp.where(reliable, fall, jnp.nan),
            quadratic_steps=last.quadratic_steps,
            known=known,
            face=geometry.face(new.x, new.g),
            transport=transport,
            precondition=problem.objective.warmed(new.aux).preconditioner_at(new.x),
            rescale=restart_is_scaled(state),
            extent=geometry.extent(new.x),
        )
