"""The loop of a fit: the ordinary loop on its cost, in rounds that end with the certificate.

A round takes steps in the trust region until they no longer gain anything. The certificate of
`fitting/certificate.py` then ends the fit, or gives a point for the next round to start from. A round
also ends if the cost is about to overflow or underflow, and the next has another unit for r.

With `tol` there is one round, which ends by the ordinary test of the gradient.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from cgjax.core import manual_axes, observers, vectors
from cgjax.core.branching import update_if
from cgjax.core.objective import Evaluation, Iterate
from cgjax.core.problem import ModelWork, Outcome, Problem
from cgjax.core.result import History
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, first_of
from cgjax.fitting import certificate
from cgjax.fitting.cost import cost_of, in_unit
from cgjax.fitting.models import FitModel
from cgjax.geometry import geometry_of
from cgjax.minimization import loop
from cgjax.minimization.algorithm import Algorithm
from cgjax.minimization.driver import Unconstrained
from cgjax.minimization.parts import Parts
from cgjax.minimization.state import LoopState, Phase
from cgjax.termination.failure import is_stuck
from cgjax.xla import lanes
from cgjax.xla.kernels import with_few_kernels

RUNNING = Status.RUNNING.value
# Within the noise of the cost, a pass gains something if the forecast falls to this fraction.
GAIN = 0.8
# A round ends after this many passes in a row that gain nothing.
IDLE_PASSES = 2
# A round has got somewhere if it has lowered the cost by this fraction.
HEADWAY = 1e-3
# No fit has more rounds than this.
MOST_ROUNDS = 30
# The cost stays between the smallest and the largest number, each raised to this power. That leaves
# room for its noise, and for a gradient in unknowns of any ordinary size.
RANGE = 1 / 3


class Round(NamedTuple):
    """What the loop remembers of the present round.

    Attributes:
        unit: The unit of the residuals.
        first_value: The cost at the round's first point, or NaN before that is known.
        last_forecast: The fall that the model forecast when a pass last gained something.
        idle: The number of passes since then.
    """

    number: Scalar
    unit: Scalar
    first_value: Scalar
    last_forecast: Scalar
    idle: Scalar

    @classmethod
    def begun(cls, number: Scalar, unit: Scalar) -> "Round":
        unknown, inf = (jnp.full_like(unit, value) for value in (jnp.nan, jnp.inf))
        return cls(number, unit, first_value=unknown, last_forecast=inf, idle=jnp.int32(0))


class FitState(NamedTuple):
    """The whole state of a fit.

    Attributes:
        inner: The state of the ordinary loop. Its counts are those of the whole fit.
        status: The `Status` of the whole fit.
    """

    inner: LoopState
    round: Round
    status: Scalar

    @property
    def phase(self) -> Scalar:
        return first_of((self.status == RUNNING, Phase.SEARCH), otherwise=Phase.DONE)

    @property
    def nit(self) -> Scalar:
        return self.inner.nit

    @property
    def iterate(self) -> Iterate:
        """The iterate, with its cost and gradient in the user's own units."""
        iterate, unit = self.inner.iterate, self.round.unit
        value, g = _in_own_units(unit, iterate.value, iterate.g)
        return iterate._replace(value=value, g=g, norm=iterate.norm * unit * unit)


class _Sequel(NamedTuple):
    """What follows a round: the status of the fit, and the next round's first point and unit."""

    status: Scalar
    x: Vector
    unit: Scalar
    calls: Scalar
    work: ModelWork


class FitLoop(NamedTuple):
    """The `Loop` of a fit."""

    algorithm: Algorithm
    problem: Problem

    @property
    def model(self) -> FitModel:
        return self.algorithm.model  # type: ignore[return-value, union-attr]

    def init(self) -> FitState:
        space = self.problem.space
        present = Round.begun(jnp.int32(0), space.scalar(1))
        state = FitState(loop.init(self._parts(present)), present, jnp.int32(RUNNING))
        return manual_axes.vary(state, space.separate_axes)

    def one_pass(self, state: FitState) -> FitState:
        evaluation = self._evaluate(state)
        state = with_few_kernels(lambda *given: self._advance(*given), state, evaluation)
        if self.problem.limits.tol is None:
            state = self._between_rounds(state)
        return manual_axes.vary(state, self.problem.space.separate_axes)

    def outcome(self, state: FitState) -> Outcome:
        found = loop.outcome(self._parts(state.round), state.inner)
        if self.problem.limits.tol is not None:
            return found
        return _shown(state.round.unit, found._replace(status=state.status))

    def sample(self) -> Any:
        return Unconstrained(self.algorithm, in_unit(self.problem, None)).sample()

    def _parts(self, present: Round) -> Parts:
        if self.problem.limits.tol is not None:
            return Parts.of(in_unit(self.problem, None), self.algorithm)
        problem, callback = in_unit(self.problem, present.unit), self.problem.callback
        # No gradient meets a negative `tol`, so only the certificate can find a success.
        limits = problem.limits._replace(tol=problem.space.scalar(-1))
        callback = callback and (lambda seen: self.problem.callback(_shown(present.unit, seen)))  # type: ignore[misc]
        return Parts.of(
            dataclasses.replace(problem, limits=limits, callback=callback), self.algorithm
        )

    def _evaluate(self, state: FitState) -> Evaluation:
        """The evaluation at the state's point, with a finite gradient if the cost is finite."""
        problem, x = self._parts(state.round).problem, state.inner.point
        value, g, aux = problem.objective.evaluate(x)
        is_spoilt = jnp.isfinite(value) & ~jnp.isfinite(problem.space.max_norm(g))
        is_spoilt &= ~Phase.DONE.of(state.inner)
        return Evaluation(
            value, update_if(is_spoilt, lambda _: self.model.gradient(problem, x), g), aux
        )

    def _advance(self, state: FitState, evaluation: Evaluation) -> FitState:
        """The state after a pass of the ordinary loop, which is `DONE` if that ends the round."""
        inner = loop.advance(self._parts(state.round), state.inner, evaluation)
        if self.problem.limits.tol is not None:
            return FitState(
                inner, state.round, jnp.where(Phase.DONE.of(inner), inner.status, RUNNING)
            )
        present = self._noted(state.round, inner)
        ends = (inner.status == RUNNING) & (
            inner.stepper.failed
            | (present.idle >= IDLE_PASSES)
            | self._is_step_tiny(inner)
            | self._is_out_of_range(present, inner.iterate.value)
        )
        # A search that fails has ended the round, whatever the ordinary loop would try next.
        ends |= is_stuck(inner.status)
        inner = inner._replace(
            phase=first_of((ends, Phase.DONE), otherwise=inner.phase),
            status=first_of((ends, Status.STALLED), otherwise=inner.status),
        )
        state = FitState(inner, present, state.status)
        return state._replace(inner=inner._replace(history=self._history(state)))

    def _noted(self, present: Round, inner: LoopState) -> Round:
        """The round after a pass that has led to `inner`."""
        forecast = inner.stepper.path.forecast(inner.stepper.alpha)
        gains = (forecast > inner.stepper.noise.allowance) | (
            forecast < GAIN * present.last_forecast
        )
        return present._replace(
            first_value=jnp.where(
                jnp.isnan(present.first_value), inner.iterate.value, present.first_value
            ),
            last_forecast=jnp.where(gains, forecast, present.last_forecast),
            idle=jnp.where(gains, 0, present.idle + 1),
        )

    def _is_step_tiny(self, inner: LoopState) -> Scalar:
        """Whether the next trial changes no unknown by more than what counts as rounding."""
        space, x = self.problem.space, inner.iterate.x
        step = vectors.scale(inner.stepper.alpha, inner.stepper.path.step)
        return (
            space.max_norm(blockwise(lambda s, v: abs(s) > space.resolution * abs(v), step, x)) == 0
        )

    def _is_out_of_range(self, present: Round, value: Scalar) -> Scalar:
        """Whether the cost needs another unit, or has fallen by more than rounding can resolve."""
        limits, eps = jnp.finfo(self.problem.space.dtype), self.problem.space.eps
        least = jnp.maximum(float(limits.tiny) ** RANGE, eps**2.5 * present.first_value)
        return (value < least) | (value > float(limits.max) ** RANGE)

    def _history(self, state: FitState) -> History | None:
        """The history, with the present entry in the user's own units."""
        if state.inner.history is None:
            return None
        x, g, value, *_ = state.iterate
        entry = History(
            value, self.problem.norm(geometry_of(self.problem).stationarity(x, g)), value
        )
        return observers.record(
            state.inner.history, state.nit, entry, jnp.bool(True), jnp.bool(False)
        )

    def _between_rounds(self, state: FitState) -> FitState:
        """The state with the next round begun or the fit ended, if the round is over."""
        inner, present, running = state.inner, state.round, state.status == RUNNING
        # Under `vmap` the certificate runs for the whole batch, so each fit waits for the others.
        is_over = running & Phase.DONE.of(inner) & ~lanes.any_lane(~Phase.DONE.of(inner))
        same = _Sequel(state.status, inner.point, present.unit, jnp.int32(0), inner.stepper.work)
        sequel = update_if(is_over, functools.partial(self._sequel, state, is_over), same)
        stepper = inner.stepper._replace(work=sequel.work)
        inner = inner._replace(nfev=inner.nfev + sequel.calls, stepper=stepper)

        following = Round.begun(present.number + 1, sequel.unit)
        begun = loop.begun_again(self._parts(following), inner, sequel.x, remember=False)
        blank_noise = stepper.noise.unknown(jnp.zeros_like(sequel.unit))
        begun = begun._replace(stepper=stepper._replace(noise=blank_noise))
        begins = is_over & (sequel.status == RUNNING)
        return FitState(*choose(begins, (begun, following), (inner, present)), sequel.status)

    def _sequel(self, state: FitState, wanted: Scalar, _: _Sequel) -> _Sequel:
        inner, present, space, limits = (
            state.inner,
            state.round,
            self.problem.space,
            self.problem.limits,
        )
        x, _, value, _, outputs, _ = inner.iterate
        cost = cost_of(self.problem)
        unit, residuals = cost.unit_for(space, outputs), cost.residuals_in(outputs)
        largest = Space.of(residuals).max_norm(residuals)
        is_finite = jnp.isfinite(largest) & jnp.isfinite(space.max_norm(x))
        needs_unit = is_finite & self._is_out_of_range(present, value)
        may_go_on = is_stuck(inner.status) | (
            needs_unit & (inner.status == Status.NON_FINITE.value)
        )
        is_examined = wanted & is_finite & (largest > 0) & ~needs_unit
        is_examined &= inner.status != Status.NON_FINITE.value

        # One call is kept for the first point of the next round.
        room = limits.calls_left(inner.calls + 1)
        problem, rescaling = in_unit(self.problem, unit), present.unit / unit
        noise = inner.stepper.noise.measured * rescaling * rescaling
        local = self.model.local(problem, x)
        verdict = certificate.examine(local, noise, room, is_examined)
        tries_zeros = wanted & needs_unit & may_go_on & (largest > 0) & (room > 0)
        at_zeros, more_calls = _with_zeros(problem, x, outputs, tries_zeros)

        is_solved = (is_finite & (largest == 0)) | (
            is_examined & (verdict.status == Status.CONVERGED.value)
        )
        # A new round also forgets the scales and the radius, which may be all that held this one.
        has_headway = value < (1 - HEADWAY) * present.first_value
        goes_on = needs_unit | (verdict.status == RUNNING) | has_headway
        calls = verdict.calls + more_calls
        status = first_of(
            (is_solved, Status.CONVERGED),
            (~may_go_on, inner.status),
            (~goes_on, verdict.status),
            (inner.nit >= limits.maxiter, Status.MAX_ITERATIONS),
            (limits.calls_left(inner.calls + calls) == 0, Status.MAX_EVALUATIONS),
            (present.number >= MOST_ROUNDS, Status.STALLED),
            otherwise=RUNNING,
        )
        work = inner.stepper.work
        work = ModelWork(work.models + 1 + verdict.jacobians, work.products + verdict.products)
        return _Sequel(status, choose(needs_unit, at_zeros, verdict.x), unit, calls, work)


def _with_zeros(problem: Problem, x: Vector, outputs: Any, wanted: Scalar) -> tuple[Vector, Scalar]:
    """x with zeros for the unknowns that have all but vanished, if that is lower; and the calls.

    Where J is singular at a solution of zero, each step only shortens x by a fixed factor, and no
    relative test would ever be met.
    """
    cost, space = cost_of(problem), problem.space
    zeroed = blockwise(
        lambda v, first: jnp.where(abs(v) < space.eps**0.25 * abs(first), 0, v), x, problem.x0
    )
    zeroed = problem.inside(zeroed)
    wanted &= space.max_norm(vectors.subtract(zeroed, x)) > 0

    def lower(x: Vector) -> Vector:
        return choose(cost(zeroed)[0] < cost.of_residuals(cost.residuals_in(outputs)), zeroed, x)

    return update_if(wanted, lower, x), wanted.astype(jnp.int32)


def _in_own_units(unit: Scalar, value: Scalar, g: Vector) -> tuple[Scalar, Vector]:
    # The square of the unit may be out of range where these products are not.
    return value * unit * unit, vectors.scale(unit, vectors.scale(unit, g))


def _shown(unit: Scalar, outcome: Outcome) -> Outcome:
    value, g = _in_own_units(unit, outcome.value, outcome.g)
    return outcome._replace(value=value, g=g)
