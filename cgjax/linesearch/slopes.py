"""Searches that read slopes only, so that they work without f and below its rounding error."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from cgjax.core.checks import check_range
from cgjax.core.vectors import Scalar, choose
from cgjax.linesearch.bracket import Bracket, bisect_or_double
from cgjax.linesearch.initial import previous_step, secant_step
from cgjax.linesearch.protocol import Decision, InitialStep, Line, Trial
from cgjax.linesearch.wolfe import Bracketing, WolfeConstants


@dataclasses.dataclass(frozen=True)
class SlopeBracket(WolfeConstants, Bracketing):
    """σφ′(0) ≤ φ′(α) ≤ δφ′(0), by bisection and doubling (Huang and Liu, 2017, Algorithm 2.2).

    The paper doubles α even inside a bracket, which can leave the bracket. This search bisects.
    """

    sigma: float = 0.9
    needs_value: ClassVar[bool] = False
    max_trials: ClassVar[int] = 150
    initial_step: ClassVar[InitialStep] = staticmethod(secant_step)

    def judge(self, line: Line, trial: Trial) -> tuple[Scalar, Scalar]:
        return trial.slope > self.delta * line.slope, trial.slope < self.sigma * line.slope

    def propose(self, line: Line, before: Bracket, bracket: Bracket) -> Scalar:
        return bisect_or_double(bracket)


def _dong_estimate(line: Line, trial: Trial) -> tuple[Scalar, Scalar, Scalar]:
    """Whether the trial is finite, the curvature μ that it shows, and the step to try next.

    That step is Dong's ρ or, if μ must be measured again, a tenth of the trial's.
    """
    usable = jnp.isfinite(trial.slope)
    mu = (trial.slope - line.slope) / (trial.alpha * line.d_d)
    rho = jnp.minimum(-line.slope / line.d_d, 1e9) / jnp.maximum(jnp.abs(mu), 1e-9)
    return usable, mu, jnp.where(usable, rho, trial.alpha / 10)


class DongState(NamedTuple):
    """The state of `Dong`.

    Attributes:
        probed: Whether a trial has measured the curvature on this line.
        mu: That curvature μ.
    """

    probed: Scalar
    mu: Scalar


@dataclasses.dataclass(frozen=True)
class Dong:
    """The largest α = ρtʲ with φ′(α) + ½·max(−μ, 0)·α‖d‖² ≤ σφ′(0) (Dong, 2012).

    The first trial only measures the curvature μ, and ρ = −φ′(0)/(|μ|‖d‖²).
    """

    sigma: float = 1e-4
    t: float = 0.5
    needs_value: ClassVar[bool] = False
    max_trials: ClassVar[int] = 150
    initial_step: ClassVar[InitialStep] = staticmethod(previous_step)

    def __post_init__(self) -> None:
        check_range("sigma", self.sigma, 0, 1)
        check_range("t", self.t, 0, 1)

    def start(self, line: Line, previous: Any) -> DongState:
        """The state for a new line."""
        return DongState(jnp.zeros_like(line.scaled), jnp.zeros_like(line.slope))

    def step(self, state: DongState, line: Line, trial: Trial) -> tuple[DongState, Decision]:
        """Judge a trial."""
        usable, mu, rho = _dong_estimate(line, trial)
        penalty = jnp.maximum(-state.mu, 0) * trial.alpha * line.d_d / 2
        accept = state.probed & (trial.slope + penalty <= self.sigma * line.slope)
        after, alpha = choose(
            state.probed, (state, self.t * trial.alpha), (DongState(usable, mu), rho)
        )
        return after, Decision(accept, alpha)


class BracketState(NamedTuple):
    """The state of `ApproximateSlopeBracket`.

    Attributes:
        probed: Whether a trial has measured the curvature on this line.
        bracket: The bracket that the later trials have made.
    """

    probed: Scalar
    bracket: Bracket


@dataclasses.dataclass(frozen=True)
class ApproximateSlopeBracket(WolfeConstants):
    """σφ′(0) ≤ φ′(α) ≤ (2δ − 1)φ′(0), by bisection and doubling from Dong's ρ.

    These are the approximate Wolfe conditions without their test of f (Huang et al., 2013,
    Algorithm 6). As in `Dong`, the first trial only measures the curvature.
    """

    delta: float = 0.1
    sigma: float = 0.9
    needs_value: ClassVar[bool] = False
    max_trials: ClassVar[int] = 150
    initial_step: ClassVar[InitialStep] = staticmethod(previous_step)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("delta", self.delta, 0, 0.5)

    def start(self, line: Line, previous: Any) -> BracketState:
        """The state for a new line."""
        return BracketState(jnp.zeros_like(line.scaled), Bracket.open(line))

    def step(self, state: BracketState, line: Line, trial: Trial) -> tuple[BracketState, Decision]:
        """Judge a trial."""
        usable, _, rho = _dong_estimate(line, trial)
        too_long = trial.slope > (2 * self.delta - 1) * line.slope
        accept = state.probed & ~too_long & (trial.slope >= self.sigma * line.slope)
        bracket = choose(state.probed, state.bracket.narrow(trial, too_long), state.bracket)
        alpha = jnp.where(state.probed, bisect_or_double(bracket), rho)
        after = BracketState(state.probed | usable, bracket)
        return after, Decision(accept, alpha, bracket.collapsed(line))
