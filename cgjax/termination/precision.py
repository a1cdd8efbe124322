"""Success without `tol`: when to probe the gradient, and when to trust a probe.

Where curvatures differ by nearly 1/eps, the gradient can be at the level of rounding in a valley
along which f still has far to fall. So a probe counts only once f has been level for a while, the
longer the worse the conditioning seen.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import lanes
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, choose, first_of
from cgjax.termination.probe import FLOOR, Finding, Probe, Prober, Test
from cgjax.termination.protocol import Progress

TINY_STEP = 30.0  # times the resolution: a step this short makes the strict test worth a call
# The idle passes that call for the test of noise, and for the lenient one, beside shares of all.
PAUSE, LONG_PAUSE = 5, 30
LAST_PROBES = 3  # of noise, before giving up: one sample can be small by chance
# f must have been level for WAIT·√(condition·resolution) passes: none in float64 below 2·10⁶.
WAIT, LONGEST_WAIT = 700.0, 150.0
LEAST_CONDITION = 200.0  # assumed however round the steps were, as they may have missed a valley


class PrecisionState(NamedTuple):
    """The schedule of probes, and what is needed to trust one."""

    probe: Probe  # the next, or the latest; its seed counts them
    earliest: Scalar  # the pass from which another may be made
    least_curvature: Scalar  # along the steps so far
    value_noise: Scalar  # by the latest probe that was passed
    level: Scalar  # f when it last fell by more than noise
    level_since: Scalar


class Plan(NamedTuple):
    """What the schedule makes of a pass."""

    may_stop: Scalar  # Whether a probe that is passed now should end the solve.
    due: Scalar  # Whether it is time for a probe.
    again: Scalar  # Whether the last probe is to be repeated with lower floors.


@dataclasses.dataclass(frozen=True)
class ProbeSchedule:
    """Probes once steps are tiny or progress has paused, less often with each miss."""

    problem: Problem
    prober: Prober

    def init(self) -> PrecisionState:
        """The state before the first evaluation."""
        zero, one, inf = map(self.problem.space.scalar, (0, 1, jnp.inf))
        count = jnp.int32(0)
        return PrecisionState(Probe(count, count, zero, one), count, inf, zero, inf, count)

    def update(
        self, state: PrecisionState, finding: Finding, progress: Progress
    ) -> tuple[PrecisionState, Plan]:
        """Take in a pass, with what it has shown if it was a probe."""
        probe, probed, passes = state.probe, progress.probed, progress.passes
        state = self._watch_descent(state, finding, progress)
        ripe_at = state.level_since + self._wait(finding.curvature / state.least_curvature)
        may_stop = progress.stuck | (passes >= ripe_at)

        seed = probe.seed + probed.astype(jnp.int32)
        retry_at = jnp.where(finding.stationary, ripe_at, passes + 2 * seed)
        in_series = jnp.where(probe.test == Test.NOISE.value, state.earliest, passes + LAST_PROBES)
        retry_at = jnp.where(progress.stuck, in_series, retry_at)
        state = state._replace(earliest=jnp.where(probed, retry_at, state.earliest))
        again = finding.floor_factor < probe.floor_factor
        due, test = self._choose_test(state, progress)
        test = jnp.where(due & ~again, test, probe.test)
        state = state._replace(probe=Probe(test, seed, progress.x0_max, finding.floor_factor))
        return state, Plan(may_stop, due, again)

    def read(self, state: PrecisionState, progress: Progress) -> Finding:
        """What the pass shows, which is nothing unless it was a probe."""
        probe, zero = state.probe, self.problem.space.scalar(0)
        nothing = Finding(jnp.asarray(False), zero, zero, probe.floor_factor)

        def examine(own: Scalar) -> Finding:
            found = self.prober.examine(probe, progress.iterate, progress.trial, progress.noise)
            return choose(own, found, nothing)

        return lanes.when(progress.probed, examine, nothing)

    def _watch_descent(
        self, state: PrecisionState, finding: Finding, progress: Progress
    ) -> PrecisionState:
        """Note the least curvature, and when f last fell."""
        value, curvature = progress.iterate.value, progress.step.curvature
        softer = progress.stepped & (curvature > 0) & (curvature < state.least_curvature)
        noise = jnp.where(finding.stationary, finding.value_noise, state.value_noise)
        rounding = min(1e3 * self.problem.space.eps, 1e-5) * jnp.abs(value)
        fell = value + noise + rounding < state.level
        return state._replace(
            least_curvature=jnp.where(softer, curvature, state.least_curvature),
            value_noise=noise,
            level=jnp.where(fell, value, state.level),
            level_since=jnp.where(fell, progress.passes, state.level_since),
        )

    def _wait(self, condition: Scalar) -> Scalar | int:
        problem = self.problem
        # One unknown has no valleys, and a preconditioner is trusted to have levelled them.
        if not problem.has_value or problem.space.size == 1 or problem.objective.precondition:
            return 0
        wait = WAIT * jnp.sqrt(jnp.fmax(condition, LEAST_CONDITION) * problem.space.resolution)
        return jnp.minimum(wait, LONGEST_WAIT).astype(jnp.int32)

    def _choose_test(self, state: PrecisionState, progress: Progress) -> tuple[Scalar, Scalar]:
        """Whether a probe is due, and for which test. In a pause the tests take turns."""
        space, has_value = self.problem.space, self.problem.has_value
        x = self.prober.geometry.extent(progress.iterate.x)
        size = jnp.sqrt(space.dot(x, x)) + FLOOR * jnp.minimum(progress.x0_max, 1)
        tiny = progress.step.next_length <= TINY_STEP * space.resolution * size
        idle, passes, last = progress.idle, progress.passes, state.probe.test
        paused = (idle > PAUSE + (passes >> 4)) & has_value
        long_paused = paused & (idle > LONG_PAUSE + ((passes - idle) >> 2))
        due = (tiny | paused | (state.value_noise > 0)) & progress.arrived
        due &= passes >= state.earliest
        # A solve that is stuck gets the lenient test, and then that of noise until `earliest`.
        last_chance = ~progress.probed | (passes < state.earliest)
        fallen = (progress.iterate.norm < 1e-3 * progress.peak_norm) | has_value
        return jnp.where(progress.stuck, last_chance, due), first_of(
            (progress.stuck & progress.probed, Test.NOISE),
            (
                (progress.stuck & fallen) | (long_paused & (last != Test.LENIENT.value)),
                Test.LENIENT,
            ),
            (paused & (last != Test.NOISE.value), Test.NOISE),
            otherwise=Test.STRICT,
        )
