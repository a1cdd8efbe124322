"""Runs a line search, with the safeguards that every search gets.

φ(α) is f at the end of the step αd from the iterate, and a trial is an evaluation of φ.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import PyTree, Scalar, Vector, choose
from cgjax.descent.protocol import Direction
from cgjax.geometry.protocol import Geometry
from cgjax.linesearch.adaptive import AdaptiveWolfe
from cgjax.linesearch.interpolation import End, is_quadratic
from cgjax.linesearch.noise import Noise, is_beyond_edge
from cgjax.linesearch.protocol import Decision, InitialStep, LastStep, Line, LineSearch, Trial
from cgjax.linesearch.wolfe import armijo
from cgjax.minimization.state import LoopState

# A line fails after this many trials, unless the search has a `max_trials` of its own.
DEFAULT_MAX_TRIALS = 60
# An interpolated step is at most this many times as long as its trial, as the error of the
# estimated gradient grows with that ratio.
MAX_EXTRAPOLATION = 10.0
# An estimated φ(0) may be wrong by this fraction of the fall that the last step's slope predicted.
ESTIMATE_ERROR = 1e-3
# A line that starts from an estimate fails after this many trials, as the estimate may be at fault.
# From the second trial on, it also fails at one that seems to be beyond the edge of the domain.
TRIALS_FROM_ESTIMATE = 5
# The size of x is ‖x‖ plus this fraction of min(‖x0‖∞, 1), so that it stays positive at x = 0.
SIZE_FLOOR = 1e-2


class Search(NamedTuple):
    """The line from the iterate, and how far its search has come.

    Attributes:
        d: The direction.
        line: What the line search is told about the start of the line.
        size: ‖x‖ with a floor, against which a step counts as short.
        kink: The α at which the path first turns a corner, as at a bound. It is None if the
            geometry has no corners.
        steepest: Whether the direction is steepest descent, so that a restart would not change it.
        alpha: The α to try next or, once a step is accepted, the α taken.
        trials: The number of trials on this line.
        failed: Whether the line has yielded no step.
        machine: The line search's own state.
        last: The last step that was accepted.
        noise: The noise in f, as measured from the trials.
        reach: The greatest ratio of an interpolated step to its trial. It drops to 1 once a trial
            has been outside the domain of f, and to 0 once the gate has refused a point other than
            a trial, such as an estimate that was evaluated.
        awaits_value: Whether the rule for the first trial has asked for φ(`alpha`). It is None if
            the rule never does.
    """

    d: Vector
    line: Line
    size: Scalar
    kink: Scalar | None
    steepest: Scalar
    alpha: Scalar
    trials: Scalar
    failed: Scalar
    machine: PyTree
    last: LastStep
    noise: Noise
    reach: Scalar
    awaits_value: Scalar | None

    @property
    def blocked(self) -> Scalar:
        """Whether the default search met the edge of the domain, or found no flat enough slope."""
        return self.machine.meets_edge | self.machine.settling

    @property
    def direction(self) -> Direction:
        """The direction of this line, as if it were offered again."""
        line = self.line
        return Direction(
            d=self.d,
            slope=line.slope,
            d_d=line.d_d,
            g_g=line.g_g,
            scaled=line.scaled,
            steepest=self.steepest,
            follows_last=~self.steepest,
        )

    def after_refusal(self, refused: Scalar, searching: Scalar) -> "Search":
        """The state after the gate's decision, which changes it only if a point was `refused`.

        A refused trial fails the line. Any other refusal ends interpolation for good.
        """
        reach = jnp.where(refused & ~searching, 0, self.reach)
        return self._replace(failed=self.failed | (refused & searching), reach=reach)


class Acceptance(NamedTuple):
    """Whether a trial ends the search, and where the step then ends.

    Attributes:
        accepted: Whether a step has been found.
        interpolated: Whether the step goes to the minimiser of a parabola, and not to the trial.
        ratio: The α of that minimiser over the trial's α.
    """

    accepted: Scalar
    interpolated: Scalar
    ratio: Scalar


def size_of(problem: Problem, geometry: Geometry, x: Vector, x0_max: Scalar) -> Scalar:
    """‖x‖, with a floor for an x that tends to zero. `x0_max` is ‖x0‖∞."""
    extent = geometry.extent(x)
    floor = SIZE_FLOOR * jnp.where(x0_max > 0, jnp.minimum(x0_max, 1), 1)
    return jnp.sqrt(problem.space.dot(extent, extent)) + floor


@dataclasses.dataclass(frozen=True)
class SafeguardedSearch:
    """Keeps a search finite and within `max_step`, and cuts it short on a quadratic line."""

    problem: Problem
    geometry: Geometry
    search: LineSearch
    initial_step: InitialStep
    interpolate: bool

    @property
    def follows_gate(self) -> bool:
        """Whether the search lets the gate say how far f may rise. Only the default one does."""
        return isinstance(self.search, AdaptiveWolfe)

    @functools.cached_property
    def asks_for_values(self) -> bool:
        """Whether the rule for the first trial makes a value-only call, to judge by its trace."""
        requests = []

        def probe(alpha: Scalar, wanted: Scalar | bool = True) -> Scalar:
            requests.append(wanted)
            return self.problem.space.scalar(jnp.nan)

        jax.eval_shape(lambda: self.initial_step(*self._blanks(), probe))
        return bool(requests) and self.problem.has_value

    def init(self, x: Vector) -> Search:
        """The state before the first direction."""
        space, d = self.problem.space, vectors.zeros_like(x)
        (line, last), zero, no = self._blanks(), space.scalar(0), jnp.bool(False)
        line = line._replace(x_max=space.max_norm(x))
        return Search(
            d=d,
            line=line,
            size=zero,
            kink=None if self.geometry.first_kink(x, d) is None else zero,
            steepest=no,
            alpha=zero,
            trials=jnp.int32(0),
            failed=no,
            machine=self.search.start(line, None),
            last=last,
            noise=Noise.unknown(zero),
            reach=space.scalar(MAX_EXTRAPOLATION),
            awaits_value=no if self.asks_for_values else None,
        )

    def point(self, x: Vector, d: Vector, alpha: Scalar) -> Vector:
        """The end of the step αd from x."""
        return self.geometry.retract(x, vectors.scale(alpha, d))

    def begin(
        self, before: Search, iterate: Iterate, direction: Direction, nit: Scalar, may_call: Scalar
    ) -> Search:
        """Set up the search of a new line. If it `may_call`, it may begin by asking for a value."""
        problem, space, d = self.problem, self.problem.space, direction.d
        # First trials in the units of a start that x has left far behind would be lost in rounding,
        # and an unbounded solve would crawl.
        x_max, present = before.line.x_max, space.max_norm(iterate.x)
        is_outgrown = (x_max > 0) & (x_max < space.eps * present)
        line = self._with_constants(before.line)._replace(
            x_max=jnp.where(is_outgrown, present, x_max),
            value=iterate.value,
            slope=direction.slope,
            d_d=direction.d_d,
            g_g=direction.g_g,
            g_max=iterate.norm,
            iteration=nit.astype(space.dtype),
            scaled=direction.scaled,
        )
        descends = (line.slope < 0) & (line.d_d > 0) & jnp.isfinite(line.slope + line.d_d)
        # An α of zero tells the rule for the first trial that the last step is no guide.
        last = before.last._replace(alpha=jnp.where(direction.follows_last, before.last.alpha, 0))
        longest, awaits_value = self._longest(line), None
        alpha, request = self._first_trial(line, last, space.scalar(jnp.nan))
        if self.asks_for_values:
            awaits_value = (
                may_call & descends & (request < (jnp.inf if longest is None else longest))
            )
            alpha = jnp.where(awaits_value, request, alpha)
        return before._replace(
            d=d,
            line=line,
            size=size_of(problem, self.geometry, iterate.x, line.x_max),
            kink=self.geometry.first_kink(iterate.x, d),
            steepest=direction.steepest,
            alpha=alpha,
            trials=jnp.int32(0),
            failed=~descends,
            machine=self.search.start(line, before.machine),
            last=last if self.asks_for_values else before.last,
            noise=before.noise.carried_to(line, self._sensitivity(iterate)),
            awaits_value=awaits_value,
        )

    def given(self, search: Search, value: Scalar) -> Search:
        """The search with its first trial, once it has the value that it has asked for."""
        value = jnp.where(jnp.isfinite(value), value, jnp.inf)
        alpha, _ = self._first_trial(self._with_constants(search.line), search.last, value)
        return search._replace(alpha=alpha, awaits_value=jnp.bool(False))

    def step(
        self, search: Search, trial: Trial, searching: Scalar, state: LoopState
    ) -> tuple[Search, Acceptance]:
        """If `searching`, show the trial to the search, and overrule it where safeguards must."""
        line, from_estimate = self._with_constants(search.line), state.iterate.estimated
        noise = search.noise.measure(line, End(*trial[:3]), search.size, from_estimate)
        promised_before = -search.last.alpha * search.last.slope
        error = noise.allowance + jnp.where(from_estimate, ESTIMATE_ERROR * promised_before, 0)
        outside = self._is_outside(search, trial, error, state.records.peak_norm)

        machine, trials = search.machine, search.trials + 1
        if self.follows_gate:
            ceiling = state.gate.ceiling(state.iterate, noise.allowance)
            machine = machine.allowing(line, error, ceiling)
        elif not self._reads_values:
            # A search that reads only slopes would take the flat top of a penalty for a minimum.
            value, slope = (jnp.where(outside, jnp.inf, v) for v in (trial.value, trial.slope))
            trial = trial._replace(value=value, slope=slope, converged=trial.converged & ~outside)
        machine, decision = self.search.step(machine, line, trial)
        accept, alpha, fail = self._overruled(search, trial, decision)
        fail |= trials >= getattr(self.search, "max_trials", DEFAULT_MAX_TRIALS)

        quadratic = is_quadratic(line, trial, noise.allowance)
        # The secant of the slopes crosses zero at `ratio` times the trial's step.
        ratio, interpolated = line.slope / (line.slope - trial.slope), jnp.asarray(False)
        if self.interpolate:
            interpolated = (
                searching & quadratic & self._may_interpolate(search, trial, ratio, accept)
            )
            # `maxfev` must leave room to evaluate the estimate and to return to the best point.
            interpolated &= self.problem.limits.has_room_for(state.calls, 3)
            fail |= from_estimate & (trials >= jnp.where(outside, 2, TRIALS_FROM_ESTIMATE))
        accept = (searching & accept) | interpolated

        taken = jnp.where(interpolated, ratio * trial.alpha, trial.alpha)
        run = jnp.where(quadratic, search.last.quadratic_steps + 1, 0)
        last = LastStep(taken, line.slope, jnp.where(interpolated, 0, trial.slope), run)
        after = search._replace(
            alpha=jnp.where(accept, taken, alpha),
            trials=trials,
            failed=~accept & fail,
            machine=machine,
            last=choose(accept, last, search.last),
            noise=noise,
            reach=jnp.where(outside, jnp.minimum(search.reach, 1), search.reach),
        )
        return choose(searching, after, search), Acceptance(accept, interpolated, ratio)

    def _first_trial(self, line: Line, last: LastStep, value: Scalar) -> tuple[Scalar, Scalar]:
        """The rule's α if its call gives this value, and the α of that call, or NaN for none.

        The rule is run twice, before and after its call, so that the call is not part of a pass.
        """
        space, longest = self.problem.space, self._longest(line)
        requests = []

        def probe(alpha: Scalar, wanted: Scalar | bool = True) -> Scalar:
            requests.append(jnp.where(wanted, space.scalar(alpha), jnp.nan))
            return value if len(requests) == 1 else space.scalar(jnp.nan)

        alpha = space.scalar(self.initial_step(line, last, probe))
        alpha = alpha if longest is None else jnp.minimum(alpha, longest)
        return alpha, requests[0] if requests else space.scalar(jnp.nan)

    def _blanks(self) -> tuple[Line, LastStep]:
        zero = self.problem.space.scalar(0)
        line = Line._make(jnp.bool(False) if name == "scaled" else zero for name in Line._fields)
        last = LastStep(alpha=zero, slope=zero, end_slope=zero, quadratic_steps=jnp.int32(0))
        return self._with_constants(line), last

    @property
    def _reads_values(self) -> bool:
        return getattr(self.search, "needs_value", True)

    def _is_outside(self, search: Search, trial: Trial, error: Scalar, peak_norm: Scalar) -> Scalar:
        """Whether the trial lies beyond the edge of the domain."""
        if not self.problem.has_value:
            return trial.slope == jnp.inf
        if not self._reads_values:
            # A search that reads only slopes is chosen where f is mostly noise. A jump then counts
            # only if it is large on the scale of f, for which ‖g‖·‖x‖ stands in.
            error += self.problem.space.eps**0.5 * peak_norm * search.size
        start = End(jnp.zeros_like(error), search.line.value, search.line.slope)
        return is_beyond_edge(start, End(*trial[:3]), error)

    def _overruled(self, search: Search, trial: Trial, decision: Decision) -> Decision:
        """The search's decision, corrected for kinks, rounding and `max_step`."""
        line, longest = search.line, self._longest(search.line)
        accept, alpha = decision.accept, self.problem.space.scalar(decision.alpha)
        fail = decision.fail | ~((alpha > 0) & (alpha < jnp.inf))
        if search.kink is not None:
            # At a kink of φ no slope need be small, but the weak Wolfe conditions can be met.
            weak_wolfe = armijo(line, trial, 1e-4) & (trial.slope >= 0.9 * line.slope)
            accept |= (trial.alpha >= search.kink) & weak_wolfe
        # A step that changes nothing can pass a decrease test by rounding alone.
        null = accept & (trial.value == line.value) & (trial.slope == line.slope)
        accept &= ~null
        if longest is not None:
            # If the search wants to go beyond `max_step`, that step is taken unless f has risen.
            accept |= (trial.alpha >= longest) & (alpha > longest) & ~(trial.value > line.value)
            alpha = jnp.minimum(alpha, longest)
        return Decision(accept & (trial.slope < jnp.inf), alpha, fail | null)

    def _may_interpolate(
        self, search: Search, trial: Trial, ratio: Scalar, accept: Scalar
    ) -> Scalar:
        """Whether to take `ratio` times the trial's step on a quadratic line, without a call."""
        line = search.line
        allowed = (ratio > 0) & (ratio < search.reach) & ~(accept & trial.converged)
        for limit in (search.kink, self._longest(line)):
            allowed &= limit is None or jnp.maximum(ratio, 1) * trial.alpha < limit
        return allowed

    def _sensitivity(self, iterate: Iterate) -> Scalar:
        """Σ|gᵢxᵢ| over the free unknowns. Rounding x changes f by about eps times this."""
        g = self.geometry.face(iterate.x, iterate.g).gradient(iterate.g)
        return self.problem.space.dot(
            *map(vectors.magnitudes, (g, self.geometry.extent(iterate.x)))
        )

    def _with_constants(self, line: Line) -> Line:
        """The line with its constant fields set anew, as XLA cannot fold what a loop carries."""
        space = self.problem.space
        return line._replace(
            eps=space.scalar(space.eps), interpolates=jnp.asarray(self.interpolate)
        )

    def _longest(self, line: Line) -> Scalar | None:
        """The greatest α that `max_step` allows, or None without `max_step`."""
        max_step = self.problem.limits.max_step
        return None if max_step is None else max_step / jnp.sqrt(line.d_d)
