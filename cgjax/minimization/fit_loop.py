"""The loop of a fit: the ordinary loop on its cost, in rounds that end with the certificate.

A round takes steps in the trust region until they gain nothing more. `fitting/rounds.py` says when
that is, and what follows: the end of the fit, or a point and a unit of r for the next round.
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
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, choose, first_of
from cgjax.fitting import rounds
from cgjax.fitting.cost import in_unit
from cgjax.fitting.models import FitModel
from cgjax.fitting.rounds import Ending, Round, Sequel
from cgjax.geometry import geometry_of
from cgjax.minimization import loop
from cgjax.minimization.algorithm import Algorithm, InRegion
from cgjax.minimization.driver import Loop, Unconstrained
from cgjax.minimization.parts import Parts
from cgjax.minimization.state import LoopState, Phase
from cgjax.termination.failure import is_stuck
from cgjax.xla import lanes
from cgjax.xla.kernels import with_few_kernels

RUNNING = Status.RUNNING.value


def loop_of_fit(algorithm: Algorithm, problem: Problem) -> Loop:
    """The loop for a fit. With `tol` it is the ordinary one, which tests the cost's gradient."""
    assert isinstance(algorithm, InRegion) and isinstance(algorithm.model, FitModel)
    if problem.limits.tol is None:
        return FitLoop(algorithm, algorithm.model, problem)
    return Unconstrained(algorithm, _with_finite_gradient(algorithm.model, in_unit(problem, None)))


class FitState(NamedTuple):
    """The whole state of a fit.

    Attributes:
        inner: The state of the ordinary loop. Its counts are those of the whole fit.
        round: The present round.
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
        unit = self.round.unit
        iterate = _in_own_units(unit, self.inner.iterate)
        return iterate._replace(norm=iterate.norm * unit * unit)


class FitLoop(NamedTuple):
    """The `Loop` of a fit without `tol`."""

    algorithm: Algorithm
    model: FitModel
    problem: Problem

    def init(self) -> FitState:
        space = self.problem.space
        present = Round.begun(jnp.int32(0), space.scalar(1))
        state = FitState(loop.init(self._parts(present)), present, jnp.int32(RUNNING))
        return manual_axes.vary(state, space.separate_axes)

    def one_pass(self, state: FitState) -> FitState:
        evaluation = self._parts(state.round).problem.objective.evaluate(state.inner.point)
        state = with_few_kernels(lambda *given: self._advance(*given), state, evaluation)
        return manual_axes.vary(self._between_rounds(state), self.problem.space.separate_axes)

    def outcome(self, state: FitState) -> Outcome:
        found = loop.outcome(self._parts(state.round), state.inner)
        return _in_own_units(state.round.unit, found._replace(status=state.status))

    def sample(self) -> Any:
        return Unconstrained(self.algorithm, in_unit(self.problem, None)).sample()

    def _parts(self, present: Round) -> Parts:
        """The parts of the ordinary loop for this round."""
        problem, callback = in_unit(self.problem, present.unit), self.problem.callback
        # No gradient meets a negative `tol`. Any meets an infinite one, which saves a Jacobian.
        tol = problem.space.scalar(jnp.where(present.is_last_step, jnp.inf, -1))
        problem = dataclasses.replace(
            _with_finite_gradient(self.model, problem),
            limits=problem.limits._replace(tol=tol),
            settings=dataclasses.replace(problem.settings, intermediate=True),
            callback=callback and (lambda seen: callback(_in_own_units(present.unit, seen))),
        )
        return Parts.of(problem, self.algorithm)

    def _advance(self, state: FitState, evaluation: Evaluation) -> FitState:
        """The state after a pass of the ordinary loop. A round that is over is marked `STALLED`."""
        inner = loop.advance(self._parts(state.round), state.inner, evaluation)
        stepper, space = inner.stepper, self.problem.space
        present, has_settled = state.round.after_pass(
            space, inner.iterate, stepper.path, stepper.alpha, stepper.noise.allowance
        )
        is_over = (inner.status == RUNNING) & (has_settled | stepper.failed)
        is_over |= is_stuck(inner.status) | (inner.status == Status.CONVERGED.value)
        inner = inner._replace(
            phase=first_of((is_over, Phase.DONE), otherwise=inner.phase),
            status=first_of((is_over, Status.STALLED), otherwise=inner.status),
        )
        state = FitState(inner, present, state.status)
        return state._replace(inner=inner._replace(history=self._history(state)))

    def _history(self, state: FitState) -> History | None:
        """The history, with the present entry in the user's own units."""
        if state.inner.history is None:
            return None
        x, g, value, *_ = state.iterate
        norm, yes = self.problem.norm(geometry_of(self.problem).stationarity(x, g)), jnp.bool(True)
        entry = History(value, norm, value, state.inner.stepper.work.models)
        return observers.record(state.inner.history, state.nit, entry, yes, ~yes)

    def _between_rounds(self, state: FitState) -> FitState:
        """The state with the next round begun or the fit ended, if the round is over."""
        inner, present, zero = state.inner, state.round, jnp.int32(0)
        # Under `vmap` the certificate runs for the whole batch, so each fit waits for the others.
        is_over = (state.status == RUNNING) & ~lanes.any_lane(~Phase.DONE.of(inner))
        ending = Ending(
            iterate=inner.iterate,
            status=inner.status,
            measured_noise=inner.stepper.noise.measured,
            nit=inner.nit,
            calls=inner.calls,
        )
        after = functools.partial(rounds.after, self.problem, self.model, present)
        same = Sequel(state.status, inner.point, present.unit, zero, ModelWork(zero, zero))
        sequel = update_if(is_over, lambda _: after(ending, is_over), same)
        work = ModelWork._make(map(jnp.add, inner.stepper.work, sequel.work))
        stepper = inner.stepper._replace(work=work)
        inner = inner._replace(nfev=inner.nfev + sequel.calls, stepper=stepper)

        following = Round.begun(present.number + 1, sequel.unit)
        begun = loop.begun_again(self._parts(following), inner, sequel.x, remember=False)
        # What was measured of the noise may be in another unit, or of another place.
        no_noise = stepper.noise.unknown(self.problem.space.scalar(0))
        begun = begun._replace(stepper=stepper._replace(noise=no_noise))
        begins = is_over & (sequel.status == RUNNING)
        return FitState(*choose(begins, (begun, following), (inner, present)), sequel.status)


def _with_finite_gradient(model: FitModel, problem: Problem) -> Problem:
    """The fit, with its model's gradient wherever the cost is finite and JAX's gradient is not."""

    def evaluate(x: Vector) -> Evaluation:
        value, g, aux = problem.objective.evaluate(x)
        is_spoilt = jnp.isfinite(problem.space.scalar(value)) & ~jnp.isfinite(
            problem.space.max_norm(g)
        )
        g = update_if(is_spoilt, lambda _: model.gradient(problem, x), g)
        return Evaluation(value, g, aux)

    objective = dataclasses.replace(problem.objective, joint=evaluate)
    return dataclasses.replace(problem, objective=objective)


def _in_own_units(unit: Scalar, found: Any) -> Any:
    """An iterate or an outcome, with the cost and the gradient of the user's own residuals."""
    # The square of the unit may be out of range where these products are not.
    g = vectors.scale(unit, vectors.scale(unit, found.g))
    return found._replace(value=found.value * unit * unit, g=g)
