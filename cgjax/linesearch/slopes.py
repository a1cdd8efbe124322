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

    As printed, it doubles even inside a bracket, which can leave it; this one bisects there.
    """

    sigma: float = 0.9
    needs_value: ClassVar[bool] = False
    max_trials: ClassVar[int] = 150
    initial_step: ClassVar[InitialStep] = staticmethod(secant_step)

    def judge(self, line: Line, trial: Trial) -> tuple[Scalar, Scalar]:
        return trial.slope > self.delta * line.slope, trial.slope < self.sigma * line.slope

    def propose(self, line: Line, before: Bracket, bracket: Bracket) -> Scalar:
        return bisect_or_double(bracket)


def _dong_estimate(line: Line, probe: Trial) -> tuple[Scalar, Scalar, Scalar]:
    """Whether the probe is usable, the curvature μ it shows, and the step ρ to try next."""
    usable = jnp.isfinite(probe.slope)
    mu = (probe.slope - line.slope) / (probe.alpha * line.d_d)
    rho = jnp.minimum(-line.slope / line.d_d, 1e9) / jnp.maximum(jnp.abs(mu), 1e-9)
    return usable, mu, jnp.where(usable, rho, probe.alpha / 10)


class DongState(NamedTuple):
    """Whether the probe has been made, and the curvature it showed."""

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


class ProbedBracket(NamedTuple):
    """Whether the probe has been made, and the bracket since."""

    probed: Scalar
    bracket: Bracket


@dataclasses.dataclass(frozen=True)
class ApproximateSlopeBracket(WolfeConstants):
    """σφ′(0) ≤ φ′(α) ≤ (2δ − 1)φ′(0), by bisection and doubling from Dong's ρ.

    The slope half of the approximate Wolfe conditions (Huang et al., 2013, Algorithm 6).
    """

    delta: float = 0.1
    sigma: float = 0.9
    needs_value: ClassVar[bool] = False
    max_trials: ClassVar[int] = 150
    initial_step: ClassVar[InitialStep] = staticmethod(previous_step)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("delta", self.delta, 0, 0.5)

    def start(self, line: Line, previous: Any) -> ProbedBracket:
        """The state for a new line."""
        return ProbedBracket(jnp.zeros_like(line.scaled), Bracket.open(line))

    def step(
        self, state: ProbedBracket, line: Line, trial: Trial
    ) -> tuple[ProbedBracket, Decision]:
        """Judge a trial."""
        usable, _, rho = _dong_estimate(line, trial)
        too_long = trial.slope > (2 * self.delta - 1) * line.slope
        accept = state.probed & ~too_long & (trial.slope >= self.sigma * line.slope)
        bracket = choose(state.probed, state.bracket.narrow(trial, too_long), state.bracket)
        alpha = jnp.where(state.probed, bisect_or_double(bracket), rho)
        after = ProbedBracket(state.probed | usable, bracket)
        return after, Decision(accept, alpha, bracket.collapsed(line))
