"""Continuation in the weights of an L1 penalty (after Wright, Nowak and Figueiredo, 2009).

With small weights, the first steps make nearly every unknown nonzero, and only the weak pull of
the penalty then removes them again. So steps are sought for weights that start large and shrink in
stages. Such steps can raise the true objective, so they are offered as estimates: the gate keeps
them on trust, and undoes them if they end above the best point by the true weights.

Only unknowns that start at zero get larger weights. Others could be drawn to zero, which for a
product of factors is a local minimum that the solve would never leave.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.objective import Iterate
from cgjax.core.problem import Problem
from cgjax.core.vectors import Scalar, Vector, blockwise, magnitudes
from cgjax.geometry import geometry_of
from cgjax.minimization.gate import Gate, Move, Proposal
from cgjax.minimization.state import LoopState, Phase
from cgjax.minimization.stepper import Report, Stepper

# Each stage multiplies the weights by this, or by less if the slopes of f are already below them.
SHRINK = 0.3
# A stage ends once its subgradient is at most this fraction of each weight that it has raised.
STAGE_TOLERANCE = 0.3


class StageState(NamedTuple):
    """The state of the inner stepper, and the weights that it works with.

    Attributes:
        inner: The inner stepper's state.
        factor: The multiple of their true weights that the unknowns starting at zero now have. It
            falls to 1 in the last stage.
        estimated: Whether the inner stepper has only estimated the iterate. The iterate's own flag
            cannot tell, as it is set for every step before the last stage.
    """

    inner: Any
    factor: Scalar
    estimated: Scalar


@dataclasses.dataclass(frozen=True)
class Continuation:
    """Runs another stepper on the problem of each stage. See `Stepper` for the methods."""

    problem: Problem
    stepper_for: Callable[[Problem], Stepper]

    @property
    def estimates(self) -> bool:
        return True

    @property
    def asks_for_values(self) -> bool:
        return self.stepper_for(self.problem).asks_for_values

    @property
    def reports_blocks(self) -> bool:
        return self.stepper_for(self.problem).reports_blocks

    def init(self, x: Vector) -> StageState:
        # The first evaluation brings this down to a factor that suits the slopes.
        factor = self.problem.space.scalar(1 / self.problem.space.eps**2)
        return StageState(self.stepper_for(self.problem).init(x), factor, jnp.asarray(False))

    def noise(self, own: StageState) -> Scalar:
        return self.stepper_for(self.problem).noise(own.inner)

    def propose(self, state: LoopState, seen: Iterate) -> tuple[StageState, Proposal]:
        own, factor = state.stepper, state.stepper.factor
        staged = self._staged(state, factor), self._penalised(seen, factor)
        inner, proposal = self._stepper(factor).propose(*staged)
        new = proposal.iterate
        # The rest of the loop sees only values of the true objective.
        value = jnp.where(new.estimated, new.value - self._excess(new.x, factor), seen.value)
        on_trust = new.estimated | (proposal.offered & (factor > 1))
        # Outside a search the pass has made a true evaluation, so no estimate carries over.
        estimated = jnp.where(Phase.SEARCH.of(state), own.estimated, False)
        own = StageState(inner, factor, jnp.where(proposal.offered, new.estimated, estimated))
        new = new._replace(value=value, estimated=on_trust)
        return own, proposal._replace(iterate=new, claim=jnp.fmin(seen.value, state.iterate.value))

    def update(
        self, old: Iterate, state: LoopState, seen: Iterate, move: Move
    ) -> tuple[StageState, Report]:
        own = state.stepper
        factor = jnp.where(move.arrived, self._next_factor(state, own.factor), own.factor)
        old, seen = self._penalised(old, factor), self._penalised(seen, factor)
        inner, report = self._stepper(factor).update(old, self._staged(state, factor), seen, move)
        # Before the last stage a restart lowers the weights, so it may help even a fresh attempt.
        report = report._replace(fresh=report.fresh & (factor == 1), midway=factor > 1)
        return StageState(inner, factor, own.estimated), report

    def point(self, state: LoopState, seen: Iterate) -> Vector:
        inner = state._replace(stepper=state.stepper.inner)
        return self.stepper_for(self.problem).point(inner, seen)

    def _base_weights(self) -> Vector:
        """The true weights of the unknowns that start at zero, and zero for the others."""
        assert self.problem.l1 is not None
        start = self.problem.inside(self.problem.x0)
        return blockwise(lambda x0, w: jnp.where(x0 == 0, w, 0), start, self.problem.l1)

    def _problem(self, factor: Scalar) -> Problem:
        assert self.problem.l1 is not None
        l1 = vectors.add_scaled(self.problem.l1, factor - 1, self._base_weights())
        return dataclasses.replace(self.problem, l1=l1)

    def _stepper(self, factor: Scalar) -> Stepper:
        return self.stepper_for(self._problem(factor))

    def _excess(self, x: Vector, factor: Scalar) -> Scalar:
        """How far the stage's penalty exceeds the true one."""
        return (factor - 1) * self.problem.space.dot(self._base_weights(), magnitudes(x))

    def _penalised(self, iterate: Iterate, factor: Scalar) -> Iterate:
        """The iterate with the value of the stage's objective in place of the true one."""
        return iterate._replace(value=iterate.value + self._excess(iterate.x, factor))

    def _staged(self, state: LoopState, factor: Scalar) -> LoopState:
        """The state as the inner stepper is to see it.

        The gate's reference is a value of the true objective, so it is hidden until the last stage.
        """
        gate = Gate(jnp.where(factor > 1, jnp.inf, state.gate.reference))
        estimated = jnp.where(factor > 1, state.stepper.estimated, state.iterate.estimated)
        iterate = self._penalised(state.iterate, factor)._replace(estimated=estimated)
        return state._replace(iterate=iterate, gate=gate, stepper=state.stepper.inner)

    def _next_factor(self, state: LoopState, factor: Scalar) -> Scalar:
        """The factor of the next stage if this one is over, and otherwise `factor`."""

        def largest_over_weight(problem: Problem) -> Scalar:
            def ratio(slope: jax.Array, weight: jax.Array) -> jax.Array:
                return jnp.where(weight > 0, jnp.abs(slope) / weight, 0)

            subgradient = geometry_of(problem).stationarity(state.iterate.x, state.iterate.g)
            return problem.space.max_norm(blockwise(ratio, subgradient, self._base_weights()))

        solved = largest_over_weight(self._problem(factor)) <= STAGE_TOLERANCE * factor
        # A failure may be due to this stage's weights alone, so a restart also begins the next
        # stage.
        solved |= Phase.RESTART.of(state) | Phase.BEST.of(state)
        lower = SHRINK * jnp.fmin(factor, 1 + largest_over_weight(self.problem))
        return jnp.where(solved, jnp.maximum(lower, 1), factor)
