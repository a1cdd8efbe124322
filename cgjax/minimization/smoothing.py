"""Iterates that are weighted means of a line stepper's points, with far smaller gradients.

On an ill-conditioned quadratic, f falls steadily while the gradient's norm wanders. Minimal
residual smoothing (Zhou and Walker, 1994) turns the points of CG into those of MINRES, which meet
`tol` sooner. Each mean lies between the last one and a lower point, so f still falls at every step.
The gate treats a mean as any other estimate.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.objective import Iterate
from cgjax.core.vectors import Scalar, Vector, choose, products
from cgjax.minimization.gate import Move, Proposal
from cgjax.minimization.line_stepper import LineState, LineStepper
from cgjax.minimization.state import LoopState, Phase
from cgjax.minimization.stepper import Report

SMOOTH_ABOVE = 1000  # With this many unknowns or fewer, smoothing saves under 1% of the calls.
SMOOTH_UP_TO = 100_000  # With more, its two vectors cost too much time and memory.


class SmoothingState(NamedTuple):
    """The state of the line stepper, and the point that its lines start from.

    Attributes:
        inner: The line stepper's state.
        base: The line stepper's own latest point, without `aux`.
        apart: Whether the iterate is a mean, and not the base itself.
        pending: The values that `base` and `apart` take if the gate keeps the proposal. It is set
            only between `propose` and `update`.
    """

    inner: LineState
    base: Iterate
    apart: Scalar
    pending: tuple[Iterate, Scalar] | None = None


@dataclasses.dataclass(frozen=True)
class Smoothing:
    """Offers a mean in place of each interpolated step. See `Stepper` for the methods."""

    inner: LineStepper

    @staticmethod
    def suits(inner: LineStepper) -> bool:
        """Whether the solve is of middling size, ends at a `tol`, and can act as linear CG."""
        in_range = SMOOTH_ABOVE < inner.problem.space.size <= SMOOTH_UP_TO
        limits = inner.problem.limits
        # A mean may move far less or far more than the step, which `ftol` and `max_step` would
        # misjudge.
        by_norm = limits.tol is not None and limits.ftol is None and limits.max_step is None
        # The next solve of a series starts at the iterate, so the line must not be elsewhere.
        alone = not inner.problem.settings.intermediate
        return in_range and by_norm and alone and inner.estimates and inner.geometry.is_linear

    @property
    def estimates(self) -> bool:
        return True

    def init(self, x: Vector) -> SmoothingState:
        zero, no = self.inner.problem.space.scalar(0), jnp.asarray(False)
        base = Iterate(x, vectors.zeros_like(x), zero, zero, [], no)
        return SmoothingState(self.inner.init(x), base, no)

    def noise(self, own: SmoothingState) -> Scalar:
        return self.inner.noise(own.inner)

    def propose(self, state: LoopState, seen: Iterate) -> tuple[SmoothingState, Proposal]:
        own, tolerance = state.stepper, self.inner.tolerance
        inner_state = self._inner_state(state, own.base)
        inner, proposal = self.inner.propose(inner_state, seen)
        # Recovery from a failed search is to start at the base, so that becomes the iterate.
        failed = Phase.SEARCH.of(state) & inner.search.failed & own.apart
        new = choose(failed, inner_state.iterate, proposal.iterate)
        new = new._replace(norm=tolerance.norm(new.x, new.g))

        mean, weight = self._mean(state.iterate, new)
        # A point that is about to end the solve is offered as it is, since f is lower there.
        is_last = tolerance.is_met(new.norm, new.value)
        is_last |= state.nit + 1 >= self.inner.problem.limits.maxiter
        apart = proposal.is_step & new.estimated & (weight < 1) & ~is_last
        proposal = proposal._replace(
            iterate=choose(apart, mean, new),
            offered=proposal.offered | failed,
            # The inner claim is about the end of its step, so it must not bind any other point.
            claim=jnp.where(apart | failed, jnp.inf, proposal.claim),
        )
        return SmoothingState(inner, own.base, own.apart, (new._replace(aux=[]), apart)), proposal

    def update(
        self, old: Iterate, state: LoopState, seen: Iterate, move: Move
    ) -> tuple[SmoothingState, Report]:
        own = state.stepper
        # A mean that was evaluated only for the test of success leaves the line as it is.
        tested = Phase.REFRESH.of(state) & own.apart & ~own.inner.search.failed
        base, apart = choose(move.arrived & ~tested, own.pending, (own.base, own.apart))
        # Falling back to the base begins no new line, so that the failure is still reported.
        arrived = move.stepped | (move.arrived & ~tested & ~Phase.SEARCH.of(state))
        old, move = own.base._replace(aux=old.aux), move._replace(arrived=arrived)
        inner, report = self.inner.update(old, self._inner_state(state, base), seen, move)
        return SmoothingState(inner, base, apart), report

    def point(self, state: LoopState, seen: Iterate) -> Vector:
        return self.inner.point(self._inner_state(state, state.stepper.base), seen)

    def _inner_state(self, state: LoopState, base: Iterate) -> LoopState:
        """The state as the line stepper is to see it."""
        iterate = base._replace(aux=state.iterate.aux)
        return state._replace(iterate=iterate, stepper=state.stepper.inner)

    def _mean(self, old: Iterate, new: Iterate) -> tuple[Iterate, Scalar]:
        """The point from `old` towards `new` with the least ‖g‖₂, and the weight of `new` in it."""
        s, y = vectors.subtract(new.x, old.x), vectors.subtract(new.g, old.g)
        terms = products(old.g, y), products(y, y), products(new.g, s), products(y, s)
        g_y, y_y, slope, s_y = self.inner.problem.space.reduce(list(terms))
        weight = jnp.maximum(-g_y / y_y, 0)
        x, g = vectors.add_scaled(old.x, weight, s), vectors.add_scaled(old.g, weight, y)
        # The value comes from the parabola with the slopes at both points and the value at `new`.
        value = new.value - (1 - weight) * (slope - (1 - weight) * s_y / 2)
        return new._replace(x=x, g=g, value=value), weight
