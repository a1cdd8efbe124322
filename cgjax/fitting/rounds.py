"""When a round of a fit is over, and what follows it.

A round is over once its steps are tiny or gain nothing. The certificate then ends the fit, or gives
a point to go on from. A round is also cut short if its cost leaves the range in which squares are
safe, and the next one then measures r in another unit. None of this can make a success.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.objective import Iterate
from cgjax.core.problem import ModelWork, Problem
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, first_of
from cgjax.fitting import certificate
from cgjax.fitting.cost import cost_of, in_unit
from cgjax.fitting.models import FitModel
from cgjax.fitting.site import Site
from cgjax.trust_region.protocol import Path

# A step is tiny if it changes no unknown by more than this many resolutions of its size.
TINY_STEP = 4.0
# Each step is expected to shrink as the last did, but to no less than this fraction.
FASTEST_RATE = 1e-4
# Within the noise of the cost, a pass gains something if the forecast falls to this fraction.
GAIN = 0.8
# A round is over after this many passes in a row that gain nothing.
IDLE_PASSES = 2
# The cost stays between the smallest and the largest number, each raised to this power. That leaves
# room for its noise, and for a gradient in unknowns of any ordinary size.
RANGE = 1 / 3
# A round has made headway if it has lowered the cost by this fraction.
HEADWAY = 1e-3
# Within the noise, a probe that lowers the cost by this share is still a better point.
CLEAR_SHARE = 0.75
# In this many rounds a smaller share will do. Noise alone could keep that up without end.
EAGER_ROUNDS = 6
# With m residuals that share is 1/m, as for a move by one standard error, within these limits.
EAGER_SHARES = 1e-3, 0.1
# No fit has more rounds than this.
MOST_ROUNDS = 30


class Round(NamedTuple):
    """What a fit remembers of the present round.

    Attributes:
        number: The number of rounds before it.
        unit: The unit of the residuals.
        first_value: The cost at its first point, or NaN before that is known.
        last_forecast: The fall that the model forecast when a pass last gained something.
        idle: The number of passes since then.
        is_last_step: Whether the step after the next is expected to be tiny.
    """

    number: Scalar
    unit: Scalar
    first_value: Scalar
    last_forecast: Scalar
    idle: Scalar
    is_last_step: Scalar

    @classmethod
    def begun(cls, number: Scalar, unit: Scalar) -> "Round":
        """A round before its first evaluation."""
        unknown = jnp.full_like(unit, jnp.nan)
        return cls(
            number=number,
            unit=unit,
            first_value=unknown,
            last_forecast=unknown,
            idle=jnp.int32(0),
            is_last_step=jnp.bool(False),
        )

    def after_pass(
        self, space: Space, iterate: Iterate, path: Path, alpha: Scalar, noise: Scalar
    ) -> tuple["Round", Scalar]:
        """The round after a pass whose next trial is at α on the path, and whether it is over."""
        forecast = path.forecast(alpha)
        gains = (forecast > noise) | ~(forecast >= GAIN * self.last_forecast)
        shares = blockwise(lambda s, x: jnp.where(s == 0, 0, abs(s) / abs(x)), path.step, iterate.x)
        length = alpha * space.max_norm(shares) / (TINY_STEP * space.resolution)
        rate = jnp.maximum(jnp.sqrt(forecast / self.last_forecast), FASTEST_RATE)
        present = self._replace(
            first_value=jnp.where(jnp.isnan(self.first_value), iterate.value, self.first_value),
            last_forecast=jnp.where(gains, forecast, self.last_forecast),
            idle=jnp.where(gains, 0, self.idle + 1),
            is_last_step=rate * length <= 1,
        )
        has_settled = (length <= 1) | (present.idle >= IDLE_PASSES)
        return present, has_settled | present.is_out_of_range(space, iterate.value)

    def is_out_of_range(self, space: Space, value: Scalar) -> Scalar:
        """Whether the cost needs another unit, or has fallen by more than rounding resolves."""
        limits = jnp.finfo(space.dtype)
        least = jnp.maximum(float(limits.tiny) ** RANGE, space.eps**2.5 * self.first_value)
        return (value < least) | (value > float(limits.max) ** RANGE)


class Ending(NamedTuple):
    """How a round has ended. Its `status` is `STALLED` unless something else stopped it."""

    iterate: Iterate
    status: Scalar
    measured_noise: Scalar
    nit: Scalar
    calls: Scalar


class Sequel(NamedTuple):
    """The status of the fit, the next round's first point and unit, and what finding them took."""

    status: Scalar
    x: Vector
    unit: Scalar
    calls: Scalar
    work: ModelWork


def after(fit: Problem, model: FitModel, present: Round, ending: Ending, wanted: Scalar) -> Sequel:
    """What follows a round. Unless that is `wanted`, no probe is made."""
    space, limits, (x, _, value, _, outputs, _) = fit.space, fit.limits, ending.iterate
    unit, residuals = cost_of(fit).unit_for(space, outputs), cost_of(fit).residuals_in(outputs)
    problem, largest = in_unit(fit, unit), Space.of(residuals).max_norm(residuals)
    is_finite = jnp.isfinite(largest) & jnp.isfinite(space.max_norm(x))
    is_zero = is_finite & (largest == 0)
    needs_unit = is_finite & ~is_zero & present.is_out_of_range(space, value)
    has_overflowed = ending.status == Status.NON_FINITE.value
    may_go_on = (ending.status == Status.STALLED.value) | (has_overflowed & needs_unit)

    # One call is kept for the first point of the next round.
    room, rescaling = limits.calls_left(ending.calls + 1), present.unit / unit
    # A fit that a limit has ended may still be a success, but gets no calls for walks or sweeps.
    room = jnp.where(may_go_on, room, jnp.minimum(room, certificate.PROBES_AT_MINIMUM))
    was_stopped = ending.status == Status.STOPPED.value
    is_examined = wanted & ~(is_zero | needs_unit | has_overflowed | was_stopped)
    noise = ending.measured_noise * rescaling * rescaling
    eager_share = jnp.clip(1 / space.scalar(cost_of(fit).real_rows(residuals)), *EAGER_SHARES)
    clear_share = jnp.where(present.number < EAGER_ROUNDS, eager_share, CLEAR_SHARE)
    site = Site.of(model.local(problem, x), noise, clear_share)
    verdict = certificate.examine(site, room, is_examined, wanted & needs_unit & may_go_on)

    # A new round also forgets the scales and the radius, which may be all that held this one back.
    has_headway = value < (1 - HEADWAY) * present.first_value
    goes_on = needs_unit | has_headway | (verdict.status == Status.RUNNING.value)
    status = first_of(
        (is_zero | (is_examined & (verdict.status == Status.CONVERGED.value)), Status.CONVERGED),
        (~may_go_on, ending.status),
        (~goes_on, verdict.status),
        (ending.nit >= limits.maxiter, Status.MAX_ITERATIONS),
        (limits.calls_left(ending.calls + verdict.calls) == 0, Status.MAX_EVALUATIONS),
        (present.number >= MOST_ROUNDS, Status.STALLED),
        otherwise=Status.RUNNING,
    )
    work = ModelWork(models=1 + verdict.jacobians, products=verdict.products)
    return Sequel(status, verdict.x, unit, verdict.calls, work)
