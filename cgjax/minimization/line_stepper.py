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
from cgjax.descent.protocol import Descent, Step
from cgjax.geometry import geometry_of
from cgjax.geometry.protocol import Geometry
from cgjax.linesearch.interpolation import rounding
from cgjax.linesearch.protocol import Trial
from cgjax.minimization.algorithm import AlongLines
from cgjax.minimization.gate import Move, Proposal
from cgjax.minimization.scheduler import goes_to_probe, restart_is_scaled
from cgjax.minimization.search import Acceptance, SafeguardedSearch, Search
from cgjax.minimization.state import LoopState, Phase
from cgjax.minimization.stepper import Report
from cgjax.termination.tolerance import GradientTolerance
from cgjax.xla.one_kernel.branches import if_needed

# A fall in f says something about curvature only if it exceeds this many roundings of f.
RELIABLE_FALL = 1e3
# The stepper reports that it is blocked after this many blocked lines in a row.
BLOCKED_LINES = 2


class Blocks(NamedTuple):
    """The number of blocked lines in a row (see `Search.blocked`), and the last step's length."""

    lines: Scalar
    length: Scalar

    def after(self, search: Search) -> "Blocks":
        """The count after this line has ended in a step. It begins again once it is reported."""
        length = search.last.alpha * jnp.sqrt(search.line.d_d)
        # Steps that get longer are not closing in on the edge.
        before = jnp.where((length > self.length) | (self.lines >= BLOCKED_LINES), 0, self.lines)
        return Blocks(jnp.where(search.blocked, before + 1, 0), length)


class LineState(NamedTuple):
    """The present line, and what the method of descent remembers of the earlier ones.

    Attributes:
        search: The present line and its search.
        descent: The state of the method of descent.
        landing: Whether a trial was just accepted, but the end of the step has yet to be evaluated
            because a projection or an optax loop chooses it.
        blocks: How the last lines were blocked, or None if the stepper does not report that.
    """

    search: Search
    descent: PyTree
    landing: Scalar
    blocks: Blocks | None


@dataclasses.dataclass(frozen=True)
class LineStepper:
    """The `Stepper` that searches along lines.

    A step ends at an accepted trial, at the minimiser of a parabola, or at a projection.

    Attributes:
        projects: Whether an accepted trial is followed by a projection.
        ends_elsewhere: Whether a projection or an optax loop may move x off the accepted trial.
    """

    problem: Problem
    geometry: Geometry
    tolerance: GradientTolerance
    descent: Descent
    search: SafeguardedSearch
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
        return cls(
            problem=problem,
            geometry=geometry,
            tolerance=GradientTolerance(problem, geometry),
            descent=algorithm.descent,
            search=search,
            projects=algorithm.projects,
            ends_elsewhere=algorithm.projects or problem.settings.external_steps,
        )

    @property
    def estimates(self) -> bool:
        return self.search.interpolate

    @property
    def asks_for_values(self) -> bool:
        return self.search.asks_for_values

    @property
    def reports_blocks(self) -> bool:
        """Whether Newton's direction could help at an edge. A preconditioner already gives that."""
        is_plain = self.problem.objective.precondition is None and self.problem.space.size > 1
        return is_plain and self.search.follows_gate and not self.ends_elsewhere

    def init(self, x: Vector) -> LineState:
        space, preconditioned = self.problem.space, self.problem.objective.precondition is not None
        return LineState(
            search=self.search.init(x),
            descent=self.descent.init(space, x, preconditioned),
            landing=jnp.bool(False),
            blocks=Blocks(jnp.int32(0), space.scalar(0)) if self.reports_blocks else None,
        )

    def noise(self, own: LineState) -> Scalar:
        return own.search.noise.allowance

    def propose(self, state: LoopState, seen: Iterate) -> tuple[LineState, Proposal]:
        own, trial = state.stepper, self._trial(state, seen)
        search, acceptance = self.search.step(own.search, trial, Phase.SEARCH.of(state), state)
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
        # A call for the first trial is wasted if the solve is about to end.
        may_call = state.status == Status.RUNNING.value
        may_call &= ~self.tolerance.is_met(new.norm, new.value)
        may_call &= state.nit < problem.limits.maxiter
        may_call &= problem.limits.has_room_for(state.calls, 4)
        begun = self.search.begin(own.search, new, direction, state.nit, may_call)
        # If no line begins, `begun.d` is the old direction, so d needs no select.
        search = choose(move.arrived, begun, own.search._replace(d=begun.d))
        if self.asks_for_values:
            search = choose(Phase.VALUE.of(state), self.search.given(search, seen.value), search)
        search = search.after_refusal(move.refused, Phase.SEARCH.of(state))

        blocks = own.blocks and choose(move.arrived, own.blocks.after(own.search), own.blocks)
        report = Report(
            phase=first_of(
                (self.ends_elsewhere and own.landing, Phase.STEP_END),
                (False if search.awaits_value is None else search.awaits_value, Phase.VALUE),
                otherwise=Phase.SEARCH,
            ),
            failed=search.failed,
            fresh=search.steepest,
            last_alpha=own.search.last.alpha,
            next_step=search.alpha * jnp.sqrt(search.line.d_d),
            noise=search.noise.allowance,
            blocked=jnp.bool(False) if blocks is None else blocks.lines >= BLOCKED_LINES,
            began_steepest=Phase.SEARCH.of(state) & (own.search.trials == 1) & own.search.steepest,
        )
        return own._replace(search=search, descent=descent, blocks=blocks), report

    def point(self, state: LoopState, seen: Iterate) -> Vector:
        x, search, space = state.iterate.x, state.stepper.search, self.problem.space
        point = self.search.point(x, search.d, search.alpha)
        if not self.projects:
            return point
        # x is projected onto the hyperplane through the accepted trial that is normal to g there.
        distance = space.dot(seen.g, vectors.subtract(x, seen.x)) / space.dot(seen.g, seen.g)
        return choose(Phase.STEP_END.of(state), vectors.add_scaled(x, -distance, seen.g), point)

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
        face, objective = geometry.face(new.x, new.g), problem.objective.warmed(new.aux)
        return Step(
            taken=move.stepped,
            restart=Phase.RESTART.of(state) | (Phase.BEST.of(state) & ~goes_to_probe(state)),
            g=new.g,
            gprev=transport(old.g),
            d=transport(d),
            s=s,
            alpha=last.alpha,
            norm=jnp.where(move.arrived, seen.norm, old.norm),
            fall=jnp.where(reliable, fall, jnp.nan),
            quadratic_steps=last.quadratic_steps,
            known=known,
            face=face,
            transport=transport,
            precondition=objective.preconditioner_at(problem.space, new.x, face.restrict),
            rescale=restart_is_scaled(state),
            extent=geometry.extent(new.x),
            values=(new.value, old.value) if problem.has_value else None,
        )
