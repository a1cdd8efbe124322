"""Steps within a trust region: a model gives a path, and its forecast judges each trial.

A rejected trial is first shortened along the same path, which costs no new model (Nocedal and Yuan,
1998). Two trials on one path also show how much noise there is in f.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.branching import update_if
from cgjax.core.objective import Iterate
from cgjax.core.problem import ModelWork, Problem
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Scalar, Vector, choose
from cgjax.geometry.protocol import Geometry
from cgjax.linesearch.interpolation import End, cubic
from cgjax.linesearch.noise import Noise, is_beyond_edge
from cgjax.linesearch.protocol import Line
from cgjax.minimization.gate import Move, Proposal
from cgjax.minimization.line_stepper import BLOCKED_LINES
from cgjax.minimization.search import DEFAULT_MAX_TRIALS, size_of
from cgjax.minimization.state import LoopState, Phase
from cgjax.minimization.stepper import Report
from cgjax.termination.tolerance import GradientTolerance
from cgjax.trust_region import region
from cgjax.trust_region.protocol import Model, Path, Request

RADIUS = region.RadiusRule(good=0.75, exact=0.05, boost=4.0)
# The radius shrinks after a step that achieves less than this share of its forecast.
POOR = 0.25
# After this many rejected trials on one path, the model is minimised again in the smaller region.
TRIALS_PER_PATH = 2
# A rejected trial is cut to at least this fraction of its length.
DEEPEST_CUT = 0.1
# It is cut to at most this fraction.
SLIGHTEST_CUT = 0.5
# If a forecast is within this multiple of the noise in f, the slopes measure the fall instead.
NEAR_NOISE = 10.0


class RegionState(NamedTuple):
    """The path from the iterate, and how far its trial has come.

    Attributes:
        path: The model's path.
        model: What the model keeps between iterates.
        alpha: The α of the next trial, or of the one just judged.
        trials: The number of trials on this path.
        rejections: The number of trials since the last step, on any path.
        agreed: The share of the last trial's forecast that came true.
        next_alpha: The α to try if that trial was rejected.
        failed: Whether the trials have become too short to tell anything.
        meets_edge: Whether a trial on this path was beyond the edge of the domain of f.
        blocked: The number of paths in a row before this one that met the edge.
        fresh: Whether no step has been taken since the last restart.
        noise: The noise in f, as measured from the trials.
        work: What the models have cost so far.
    """

    path: Path
    model: PyTree
    alpha: Scalar
    trials: Scalar
    rejections: Scalar
    agreed: Scalar
    next_alpha: Scalar
    failed: Scalar
    meets_edge: Scalar
    blocked: Scalar
    fresh: Scalar
    noise: Noise
    work: ModelWork


@dataclasses.dataclass(frozen=True)
class RegionStepper:
    """The `Stepper` for a quadratic model in a trust region."""

    problem: Problem
    geometry: Geometry
    tolerance: GradientTolerance
    model: Model
    estimates = asks_for_values = False

    @property
    def reports_blocks(self) -> bool:
        return self.model.leaves_edges

    def init(self, x: Vector) -> RegionState:
        zero, one = map(self.problem.space.scalar, (0, 1))
        zeros, count, no = vectors.zeros_like(x), jnp.int32(0), jnp.asarray(False)
        path = Path(
            step=zeros,
            bend=zeros if self.model.bends else None,
            slope=zero,
            curvature=zero,
            length=zero,
            radius=zero,
            first_alpha=zero,
            sensitivity=zero,
            leaves_saddle=no,
        )
        return RegionState(
            path=path,
            model=self.model.init(self.problem, x),
            alpha=zero,
            trials=count,
            rejections=count,
            agreed=one,
            next_alpha=zero,
            failed=no,
            meets_edge=no,
            blocked=count,
            fresh=no,
            noise=Noise.unknown(zero),
            work=ModelWork(count, count),
        )

    def noise(self, own: RegionState) -> Scalar:
        return own.noise.allowance

    def propose(self, state: LoopState, seen: Iterate) -> tuple[RegionState, Proposal]:
        own, here, space = state.stepper, state.iterate, self.problem.space
        path, alpha, searching = own.path, own.alpha, Phase.SEARCH.of(state)
        velocity = (
            path.step if path.bend is None else vectors.add_scaled(path.step, 2 * alpha, path.bend)
        )
        (slope,) = space.reduce(
            [self.geometry.slope_terms(here.x, velocity, alpha, seen.x, seen.g)]
        )
        finite = jnp.isfinite(slope + seen.value)
        trial = End(alpha, *(jnp.where(finite, v, jnp.inf) for v in (seen.value, slope)))
        line = self._line(here, path)
        noise = own.noise.measure(line, trial, self._size(state), jnp.asarray(False))

        forecast, fall = path.forecast(alpha), here.value - trial.value
        hidden = forecast < NEAR_NOISE * noise.allowance
        by_slopes = hidden & (fall >= -noise.allowance) & ~path.leaves_saddle
        fall = jnp.where(by_slopes, -alpha * (path.slope + trial.slope) / 2, fall)
        meets_tol = self.tolerance.is_met(seen.norm, seen.value) & ~path.leaves_saddle
        moved = space.max_norm(vectors.subtract(seen.x, here.x)) > 0
        offered = searching & finite & moved & (region.is_acceptable(fall, forecast) | meets_tol)

        start = End(space.scalar(0), here.value, path.slope)
        cut = cubic(start, trial) / alpha
        cut = jnp.where(jnp.isfinite(cut), jnp.clip(cut, DEEPEST_CUT, SLIGHTEST_CUT), 0.25)
        # If the noise is much larger than was thought, the longer trials may have been misjudged.
        misjudged = (own.trials > 0) & (noise.allowance > 2 * own.noise.allowance)
        judged = own._replace(
            trials=jnp.where(misjudged, 0, own.trials + 1),
            rejections=own.rejections + 1,
            agreed=region.agreement(fall, forecast),
            next_alpha=jnp.where(misjudged, path.first_alpha, cut * alpha),
            failed=~moved | (hidden & path.leaves_saddle) | (own.rejections >= DEFAULT_MAX_TRIALS),
            meets_edge=own.meets_edge
            | (self.reports_blocks and is_beyond_edge(start, trial, noise.allowance)),
            noise=noise,
        )
        own = choose(searching, judged, own)
        return own, Proposal(
            iterate=seen,
            offered=offered,
            is_step=offered,
            noise=self.noise(own),
            claim=seen.value,
            exempt=jnp.bool(False),
        )

    def update(
        self, old: Iterate, state: LoopState, seen: Iterate, move: Move
    ) -> tuple[RegionState, Report]:
        own, here, limits = state.stepper, state.iterate, self.problem.limits
        rejected, restarted = Phase.SEARCH.of(state) & ~move.arrived, move.arrived & ~move.stepped
        meets_tol = self.tolerance.is_met(here.norm, here.value)
        going = (state.status == Status.RUNNING.value) & (state.nit < limits.maxiter)
        # A model may call f itself, and one more call is kept for the return to the best point.
        going &= limits.has_room_for(state.calls, 2)
        spent = rejected & (own.trials >= TRIALS_PER_PATH) & ~own.failed & ~own.path.leaves_saddle
        needs_path = (move.arrived | spent) & going & (self.model.finds_saddles | ~meets_tol)
        request = Request(
            radius=jnp.where(restarted, 0, self._next_radius(own, move.stepped)),
            agreed=own.agreed,
            noise=self._carried(own.noise, here, own.path).allowance,
            size=self._size(state),
            peak_norm=state.records.peak_norm,
            meets_tol=meets_tol,
            left_saddle=move.stepped & own.path.leaves_saddle,
            # The trial, a probe and the return to the best point each keep one.
            spare_calls=limits.calls_left(state.calls + 3),
        )
        own = own._replace(
            path=own.path._replace(leaves_saddle=own.path.leaves_saddle & ~move.arrived),
            alpha=jnp.where(rejected, own.next_alpha, own.alpha),
            rejections=jnp.where(move.arrived, 0, own.rejections),
            failed=own.failed & ~move.arrived,
            fresh=restarted | (own.fresh & ~move.stepped),
        )
        own, calls = update_if(
            needs_path, lambda _: self._with_path(own, here, request), (own, jnp.int32(0))
        )

        return own, Report(
            phase=jnp.int32(Phase.SEARCH),
            failed=own.failed,
            # A saddle that cannot be left is still stationary, which the restart then shows.
            fresh=own.fresh & ~own.path.leaves_saddle,
            last_alpha=state.stepper.alpha,
            next_step=own.alpha * self.problem.space.length(own.path.step),
            noise=self.noise(own),
            blocked=own.blocked >= BLOCKED_LINES,
            extra_calls=calls,
            at_saddle=self.model.finds_saddles and own.path.leaves_saddle,
        )

    def point(self, state: LoopState, seen: Iterate) -> Vector:
        path, alpha = state.stepper.path, state.stepper.alpha
        step = path.step if path.bend is None else vectors.add_scaled(path.step, alpha, path.bend)
        return self.geometry.retract(state.iterate.x, vectors.scale(alpha, step))

    def _next_radius(self, own: RegionState, stepped: Scalar) -> Scalar:
        """The radius after the trial just judged. It does not grow after a shortened step."""
        path, shortened = own.path, own.alpha < 1
        length = jnp.where(stepped, own.alpha, 2 * own.next_alpha) * path.length
        radius, agreed = choose(
            shortened, (length, jnp.zeros_like(length)), (path.radius, own.agreed)
        )
        return RADIUS.after(radius, length, agreed, stepped & (own.agreed >= POOR))

    def _with_path(
        self, own: RegionState, here: Iterate, request: Request
    ) -> tuple[RegionState, Scalar]:
        """The state with a new path from the iterate, and the number of value-only calls made."""
        space, max_step = self.problem.space, self.problem.limits.max_step
        path, memory, products, calls = self.model.plan(
            self.problem, self.geometry, own.model, here, request
        )
        if max_step is not None:
            reach = space.length(path.step) + (0 if path.bend is None else space.length(path.bend))
            path = path._replace(first_alpha=jnp.minimum(path.first_alpha, max_step / reach))
        forecast = path.forecast(path.first_alpha)
        return own._replace(
            path=path,
            model=memory,
            alpha=path.first_alpha,
            trials=jnp.int32(0),
            meets_edge=jnp.asarray(False),
            blocked=jnp.where(own.meets_edge, own.blocked + 1, 0),
            failed=~((forecast > 0) & jnp.isfinite(forecast + path.length)),
            noise=self._carried(own.noise, here, path),
            work=ModelWork(own.work.models + 1, own.work.products + products),
        ), jnp.int32(calls)

    def _carried(self, noise: Noise, here: Iterate, path: Path) -> Noise:
        return noise.carried_to(self._line(here, path), path.sensitivity)

    def _line(self, here: Iterate, path: Path) -> Line:
        """The start of the path, with the fields that a measurement of noise reads."""
        space = self.problem.space
        blank, d_d = (
            Line._make([space.scalar(0)] * len(Line._fields)),
            space.dot(path.step, path.step),
        )
        return blank._replace(
            value=here.value, slope=path.slope, d_d=d_d, eps=space.scalar(space.eps)
        )

    def _size(self, state: LoopState) -> Scalar:
        return size_of(self.problem, self.geometry, state.iterate.x, state.records.x0_max)
