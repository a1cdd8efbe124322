"""The schedule of probes for a solve without `tol`: when to make one, and for which test.

The schedule can delay success but never grant it. It delays on purpose where curvatures differ by
nearly 1/eps, as the gradient can then be at the level of rounding in a valley along which f still
has far to fall. The worse the conditioning seen nearby, the longer f must have been level.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.branching import update_if
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, choose, first_of
from cgjax.termination.probe import FLOOR, Finding, Probe, Prober, Test
from cgjax.termination.protocol import Progress

# A step of this many times the resolution of x, or less, makes the strict test worth a call.
TINY_STEP = 10.0
# Unknowns count as drifting to infinity if steps are longer than this fraction of x,
LONG_STEP = 1e-3
# although f has been level for this many passes.
DRIFT_PASSES = 10
PAUSE = 5  # This many passes without progress, and a share of all, call for the test of noise.
LONG_PAUSE = 30  # This many call for the lenient test.
LAST_PROBES = 3  # A stuck solve gets this many tests of noise, as one can fail by chance.
# f must have been level for WAIT·√(condition·resolution) passes, up to the longest wait.
WAIT, LONGEST_WAIT = 700.0, 150.0
LEAST_CONDITION = 200.0  # This much is assumed in any case, as the steps may have missed a valley.
# There is no wait if the gradient could hide no greater fall than this many resolutions of f.
NEGLIGIBLE_EFFECT = 1000.0
# Where f is not quadratic, its curvature may grow by this factor times a step's share of x.
CURVATURE_DRIFT = 100.0


class PrecisionState(NamedTuple):
    """The schedule of probes."""

    probe: Probe  # This is the next probe, or else the latest. Its seed counts them.
    earliest: Scalar  # No probe is made before this pass.
    promising_norm: Scalar  # The strict test would fail at a greater norm, by the last such probe.
    least_curvature: Scalar  # This is the least along any step nearby.
    value_noise: Scalar  # This is the noise in f by the latest probe that was passed.
    level: Scalar  # This is f when it last fell by more than noise.
    level_since: Scalar


class Plan(NamedTuple):
    """What the schedule makes of a pass."""

    may_stop: Scalar  # Whether a probe that is passed now should end the solve.
    due: Scalar  # Whether it is time for a probe.
    again: (
        Scalar  # Whether the last probe is to be repeated with lower floors, or on the other side.
    )


@dataclasses.dataclass(frozen=True)
class ProbeSchedule:
    """Probes once steps are tiny, unknowns drift away, or progress has paused."""

    problem: Problem
    prober: Prober

    def init(self) -> PrecisionState:
        """The state before the first evaluation."""
        zero, one, inf = map(self.problem.space.scalar, (0, 1, jnp.inf))
        count = jnp.int32(0)
        probe = Probe(count, count, zero, one, jnp.asarray(False))
        return PrecisionState(probe, count, inf, inf, zero, inf, count)

    def read(self, state: PrecisionState, progress: Progress) -> Finding:
        """What the pass shows, which is nothing unless it was a probe."""
        probe, zero, no = state.probe, self.problem.space.scalar(0), jnp.asarray(False)
        nothing = Finding(no, zero, zero, probe.floor_factor, no, zero, zero)

        evidence = probe, progress.iterate, progress.trial, progress.noise
        return update_if(progress.probed, lambda _: self.prober.examine(*evidence), nothing)

    def update(
        self, state: PrecisionState, finding: Finding, progress: Progress
    ) -> tuple[PrecisionState, Plan]:
        """Take in a pass, with what it has shown if it was a probe."""
        space, probe, passes = self.problem.space, state.probe, progress.passes
        x = self.prober.geometry.extent(progress.iterate.x)
        size = jnp.sqrt(space.dot(x, x)) + FLOOR * jnp.minimum(progress.x0_max, 1)
        state = self._watch_descent(state, finding, progress, size)
        wait = self._wait(finding.curvature / state.least_curvature)
        negligible = NEGLIGIBLE_EFFECT * space.resolution * jnp.abs(progress.iterate.value)
        ripe_at = state.level_since + jnp.where(finding.effect <= negligible, 0, wait)
        finished = progress.probed & ~finding.one_sided
        state = choose(finished, self._after_probe(state, finding, progress, ripe_at), state)

        again = (finding.floor_factor < probe.floor_factor) | finding.one_sided
        due, test = self._choose_test(state, progress, size)
        test = jnp.where(due & ~again & ~progress.iterate.estimated, test, probe.test)
        probe = Probe(
            test, state.probe.seed, progress.x0_max, finding.floor_factor, finding.one_sided
        )
        return state._replace(probe=probe), Plan(progress.stuck | (passes >= ripe_at), due, again)

    def _watch_descent(
        self, state: PrecisionState, finding: Finding, progress: Progress, size: Scalar
    ) -> PrecisionState:
        """Note the least curvature, and when f last fell."""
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
        self, state: PrecisionState, finding: Finding, progress: Progress, ripe_at: Scalar
    ) -> PrecisionState:
        """Put off the next probe: until the wait is over, or a little longer with each miss."""
        probe, passes = state.probe, progress.passes
        retry_at = jnp.where(finding.stationary, ripe_at, passes + 1 + (probe.seed >> 1))
        in_series = jnp.where(probe.test == Test.NOISE.value, state.earliest, passes + LAST_PROBES)
        # If the norm was small enough, single entries were not, and they need a further fall.
        norm = jnp.where(finding.stationary, jnp.inf, progress.iterate.norm / 2)
        strict = (probe.test == Test.STRICT.value) | (probe.test == Test.DRIFT.value)
        return state._replace(
            probe=probe._replace(seed=probe.seed + 1),
            earliest=jnp.where(progress.stuck, in_series, retry_at),
            promising_norm=jnp.where(
                strict, jnp.fmin(finding.passing_norm, norm), state.promising_norm
            ),
        )

    def _wait(self, condition: Scalar) -> Scalar | int:
        problem = self.problem
        # One unknown has no valleys, and a preconditioner is trusted to have levelled them.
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
        due = (promising & (tiny | drifting | (state.value_noise > 0))) | paused
        # Without f there is no pause to go by, so a norm that is not promising only delays.
        due |= tiny & (passes >= state.earliest + LONG_PAUSE)
        due &= progress.arrived & (passes >= state.earliest)
        # A solve that is stuck gets the lenient test, and then that of noise until `earliest`.
        last_chance = ~progress.probed | (passes < state.earliest)
        fallen = (progress.iterate.norm < 1e-3 * progress.peak_norm) | has_value
        return jnp.where(progress.stuck, last_chance, due), first_of(
            (progress.stuck & progress.probed, Test.NOISE),
            (progress.stuck & fallen, Test.LENIENT),
            (long_paused & (last != Test.LENIENT.value), Test.LENIENT),
            (drifting & promising & ~(paused & (last == Test.DRIFT.value)), Test.DRIFT),
            (paused & ~(promising & (last == Test.NOISE.value)), Test.NOISE),
            otherwise=Test.STRICT,
        )
