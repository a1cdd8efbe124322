"""The schedule of probes for a solve without `tol`: when to make one, and for which test.

A probe is an evaluation near x that tests whether g is as small as rounding allows (`probe.py`).
The schedule can delay success but never grant it. Where curvatures differ by a factor of nearly
1/eps, a probe can be passed in a valley along which f still has far to fall. So success also waits
until f has been level, that is, has fallen by no more than its noise, for some passes. The worse
the conditioning seen nearby, the longer the wait.

Lengths are relative to ‖x‖. The resolution is the relative change that counts as rounding.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.branching import update_if
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, choose, first_of
from cgjax.termination.probe import FLOOR, Finding, Probe, Prober, Test
from cgjax.termination.protocol import Progress

# A step of at most this many resolutions is tiny, and makes the strict test worth a call.
TINY_STEP = 10.0
# Steps longer than this fraction of ‖x‖ suggest a drift to infinity, if f stays level.
LONG_STEP = 1e-3
# f must have been level for more than this many passes before long steps count as a drift.
DRIFT_PASSES = 10
# The test of noise is due after this many passes without progress, plus a sixteenth of all passes.
PAUSE = 5
# The lenient test is due after this many passes without progress, plus a quarter of those before.
# Tiny steps also get a probe once this many passes have gone by in which one was allowed.
LONG_PAUSE = 30
# A stuck solve gets this many tests of noise, as one can fail by chance.
LAST_PROBES = 3
# Success waits until f has been level for WAIT·√(condition number·resolution) passes.
WAIT = 700.0
# The wait is at most this many passes.
LONGEST_WAIT = 150.0
# The wait assumes at least this condition number, as the steps may have missed a valley.
LEAST_CONDITION = 200.0
# There is no wait if, to first order, changing any unknown by its own size would change f by at
# most this many resolutions.
NEGLIGIBLE_EFFECT = 1000.0
# Old curvatures go out of date where f is not quadratic. Each step s there multiplies the least
# curvature on record by 1 + CURVATURE_DRIFT·‖s‖/‖x‖.
CURVATURE_DRIFT = 100.0


class PrecisionState(NamedTuple):
    """The state of the schedule of probes.

    Attributes:
        probe: The next probe if one is due, and otherwise the latest. Its seed counts the probes.
        earliest: The first pass at which another probe may be asked for. In a stuck solve it is
            instead the pass at which probing ends.
        promising_norm: The greatest ‖g‖ at which the strict test or that of drift is worth trying,
            to judge by the last such probe.
        least_curvature: The least positive curvature along any step nearby.
        value_noise: The noise in f according to the latest probe that was passed, or zero.
        level: The value of f when it last fell by more than noise.
        level_since: The pass at which it did so.
    """

    probe: Probe
    earliest: Scalar
    promising_norm: Scalar
    least_curvature: Scalar
    value_noise: Scalar
    level: Scalar
    level_since: Scalar


class Plan(NamedTuple):
    """What the schedule has decided after a pass.

    Attributes:
        may_stop: Whether a probe that is passed now should end the solve.
        due: Whether it is time for a new probe.
        again: Whether the last probe is to be repeated, with lower floors or on the other side of
            x.
    """

    may_stop: Scalar
    due: Scalar
    again: Scalar


@dataclasses.dataclass(frozen=True)
class ProbeSchedule:
    """Asks for a probe once steps are tiny, unknowns drift to infinity, or progress has paused."""

    problem: Problem
    prober: Prober

    def init(self) -> PrecisionState:
        """The state before the first evaluation."""
        zero, one, inf = map(self.problem.space.scalar, (0, 1, jnp.inf))
        count = jnp.int32(0)
        probe = Probe(count, count, zero, one, jnp.asarray(False))
        return PrecisionState(probe, count, inf, inf, zero, inf, count)

    def read(self, state: PrecisionState, progress: Progress) -> Finding:
        """The finding of the pass's probe, or a blank finding if the pass made none."""
        probe, zero, no = state.probe, self.problem.space.scalar(0), jnp.asarray(False)
        nothing = Finding(no, zero, zero, probe.floor_factor, no, zero, zero)

        evidence = probe, progress.iterate, progress.trial, progress.noise
        return update_if(progress.probed, lambda _: self.prober.examine(*evidence), nothing)

    def update(
        self, state: PrecisionState, finding: Finding, progress: Progress
    ) -> tuple[PrecisionState, Plan]:
        """The state and the plan after a pass. `finding` comes from `read`."""
        space, probe, passes = self.problem.space, state.probe, progress.passes
        x = self.prober.geometry.extent(progress.iterate.x)
        size = jnp.sqrt(space.dot(x, x)) + FLOOR * jnp.minimum(progress.x0_max, 1)
        state = self._track_descent(state, finding, progress, size)
        wait = self._wait(finding.curvature / state.least_curvature)
        negligible = NEGLIGIBLE_EFFECT * space.resolution * jnp.abs(progress.iterate.value)
        needless = (finding.effect <= negligible) | progress.step.no_valley
        wait_end = state.level_since + jnp.where(needless, 0, wait)
        # A probe that must be repeated on the other side of x keeps its seed, and is not put off.
        finished = progress.probed & ~finding.one_sided
        state = choose(finished, self._after_probe(state, finding, progress, wait_end), state)

        again = (finding.floor_factor < probe.floor_factor) | finding.one_sided
        due, test = self._choose_test(state, progress, size)
        # The test changes only for a new probe. At an estimate, the true gradient comes first.
        test = jnp.where(due & ~again & ~progress.iterate.estimated, test, probe.test)
        probe = Probe(
            test, state.probe.seed, progress.x0_max, finding.floor_factor, finding.one_sided
        )
        return state._replace(probe=probe), Plan(progress.stuck | (passes >= wait_end), due, again)

    def _track_descent(
        self, state: PrecisionState, finding: Finding, progress: Progress, size: Scalar
    ) -> PrecisionState:
        """Record the least curvature, and when f last fell by more than noise. `size` is ‖x‖."""
        value, step = progress.iterate.value, progress.step
        growth = jnp.where(step.quadratic, 1, 1 + CURVATURE_DRIFT * step.length / size)
        least = growth * state.least_curvature
        least = jnp.where(step.curvature > 0, jnp.minimum(step.curvature, least), least)
        noise = jnp.where(finding.stationary, finding.value_noise, state.value_noise)
        fell = value + noise + progress.noise < state.level
        return state._replace(
            least_curvature=jnp.where(progress.stepped, least, state.least_curvature),
            value_noise=noise,
            level=jnp.where(fell, value, state.level),
            level_since=jnp.where(fell, progress.passes, state.level_since),
        )

    def _after_probe(
        self, state: PrecisionState, finding: Finding, progress: Progress, wait_end: Scalar
    ) -> PrecisionState:
        """Put off the next probe: until the wait ends if this one was passed, or else briefly."""
        probe, passes = state.probe, progress.passes
        retry_at = jnp.where(finding.stationary, wait_end, passes + 1 + (probe.seed >> 1))
        # For a stuck solve, the first probe fixes the pass at which the tests of noise run out.
        series_end = jnp.where(probe.test == Test.NOISE.value, state.earliest, passes + LAST_PROBES)
        # A probe can fail on single entries although the norm is small enough, so after a failure
        # the norm must also halve.
        norm = jnp.where(finding.stationary, jnp.inf, progress.iterate.norm / 2)
        strict = (probe.test == Test.STRICT.value) | (probe.test == Test.DRIFT.value)
        return state._replace(
            probe=probe._replace(seed=probe.seed + 1),
            earliest=jnp.where(progress.stuck, series_end, retry_at),
            promising_norm=jnp.where(
                strict, jnp.fmin(finding.passing_norm, norm), state.promising_norm
            ),
        )

    def _wait(self, condition: Scalar) -> Scalar | int:
        """The number of passes for which f must have been level, given the condition number."""
        problem = self.problem
        # Without f there is no level to watch. One unknown has no valleys, and a preconditioner is
        # trusted to have removed them.
        if not problem.has_value or problem.space.size == 1 or problem.objective.precondition:
            return 0
        wait = WAIT * jnp.sqrt(jnp.fmax(condition, LEAST_CONDITION) * problem.space.resolution)
        return jnp.minimum(wait, LONGEST_WAIT).astype(jnp.int32)

    def _choose_test(
        self, state: PrecisionState, progress: Progress, size: Scalar
    ) -> tuple[Scalar, Scalar]:
        """Whether a probe is due, and for which test. In a pause the tests take turns."""
        has_value, length = self.problem.has_value, progress.step.next_length / size
        idle, passes, last = progress.idle, progress.passes, state.probe.test
        tiny = length <= TINY_STEP * self.problem.space.resolution
        drifting = (length > LONG_STEP) & (passes - state.level_since > DRIFT_PASSES) & has_value
        promising = progress.iterate.norm <= state.promising_norm
        paused = (idle > PAUSE + (passes >> 4)) & has_value
        long_paused = paused & (idle > LONG_PAUSE + ((passes - idle) >> 2))
        # `value_noise` is positive once an earlier probe has been passed.
        due = (promising & (tiny | drifting | (state.value_noise > 0))) | paused
        # A norm that is not promising only delays the probe, as without f no pause would call for
        # one.
        due |= tiny & (passes >= state.earliest + LONG_PAUSE)
        due &= progress.arrived & (passes >= state.earliest)
        # A stuck solve gets one probe, and then tests of noise until the pass `earliest`.
        has_tries_left = ~progress.probed | (passes < state.earliest)
        # Without f, the lenient test is trusted only once the gradient has fallen a thousandfold.
        fallen = (progress.iterate.norm < 1e-3 * progress.peak_norm) | has_value
        return jnp.where(progress.stuck, has_tries_left, due), first_of(
            (progress.stuck & progress.probed, Test.NOISE),
            (progress.stuck & fallen, Test.LENIENT),
            (long_paused & (last != Test.LENIENT.value), Test.LENIENT),
            (drifting & promising & ~(paused & (last == Test.DRIFT.value)), Test.DRIFT),
            (paused & ~(promising & (last == Test.NOISE.value)), Test.NOISE),
            otherwise=Test.STRICT,
        )
