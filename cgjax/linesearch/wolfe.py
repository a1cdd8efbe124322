"""Searches for a step that lowers f enough and flattens its slope enough.

They differ only in their conditions; all bracket the step and interpolate.
"""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp

from cgjax.core.checks import check_range
from cgjax.core.vectors import Scalar
from cgjax.linesearch.bracket import Bracket, interpolate
from cgjax.linesearch.protocol import Decision, Line, Trial


def armijo(line: Line, trial: Trial, delta: float) -> Scalar:
    """φ(α) ≤ φ(0) + δαφ′(0)."""
    return trial.value <= line.value + delta * trial.alpha * line.slope


class Bracketing(abc.ABC):
    """A search defined by which steps are too long and which too short."""

    @abc.abstractmethod
    def judge(self, line: Line, trial: Trial) -> tuple[Scalar, Scalar]:
        """Whether the trial is too long, and whether it is too short."""

    def propose(self, line: Line, before: Bracket, bracket: Bracket) -> Scalar:
        """The α to try next. `before` is the bracket as it was before the last trial."""
        return interpolate(line, before, bracket)

    def start(self, line: Line, previous: Any) -> Bracket:
        """The state for a new line."""
        return Bracket.open(line)

    def step(self, state: Bracket, line: Line, trial: Trial) -> tuple[Bracket, Decision]:
        """Judge a trial."""
        too_long, too_short = self.judge(line, trial)
        bracket = state.narrow(trial, too_long)
        alpha = self.propose(line, state, bracket)
        return bracket, Decision(~too_long & ~too_short, alpha, bracket.collapsed(line))


@dataclasses.dataclass(frozen=True)
class WolfeConstants:
    """δ for the fall in f and σ for the slope, with 0 < δ < σ < 1."""

    delta: float = 1e-4
    sigma: float = 0.1

    def __post_init__(self) -> None:
        check_range("sigma", self.sigma, 0, 1)
        check_range("delta, which must be below sigma,", self.delta, 0, self.sigma)


class WeakWolfe(WolfeConstants, Bracketing):
    """φ(α) ≤ φ(0) + δαφ′(0) and φ′(α) ≥ σφ′(0)."""

    def judge(self, line: Line, trial: Trial) -> tuple[Scalar, Scalar]:
        return ~armijo(line, trial, self.delta), trial.slope < self.sigma * line.slope


class StrongWolfe(WolfeConstants, Bracketing):
    """φ(α) ≤ φ(0) + δαφ′(0) and |φ′(α)| ≤ σ|φ′(0)|."""

    def judge(self, line: Line, trial: Trial) -> tuple[Scalar, Scalar]:
        limit = -self.sigma * line.slope
        return ~armijo(line, trial, self.delta) | (trial.slope > limit), trial.slope < -limit


@dataclasses.dataclass(frozen=True)
class ApproximateWolfe(WolfeConstants, Bracketing):
    """Weak Wolfe or, where f changes by less than ε|f|, σφ′(0) ≤ φ′(α) ≤ (2δ − 1)φ′(0).

    Slopes keep their accuracy near a minimum, where differences of f lose it (Hager and Zhang,
    2005). The paper switches to the second test for good once f settles; here each trial decides.
    """

    delta: float = 0.1
    sigma: float = 0.9
    epsilon: float = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("delta", self.delta, 0, 0.5)
        check_range("epsilon", self.epsilon, 0, ends="[)")

    def judge(self, line: Line, trial: Trial) -> tuple[Scalar, Scalar]:
        noise = jnp.maximum(self.epsilon, 8 * line.eps) * jnp.abs(line.value)
        level = (trial.value <= line.value + noise) & (-line.slope * trial.alpha <= 10 * noise)
        by_slope = level & (trial.slope <= (2 * self.delta - 1) * line.slope)
        too_long = ~(armijo(line, trial, self.delta) | by_slope)
        return too_long, trial.slope < self.sigma * line.slope


@dataclasses.dataclass(frozen=True)
class ImprovedWolfe(WolfeConstants, Bracketing):
    """φ(α) ≤ φ(0) + min(ε|φ(0)|, δαφ′(0) + 1/k²) and φ′(α) ≥ σφ′(0), at the k-th step.

    The first condition follows Dai and Kou (2013). The form that Huang and Liu (2017) print would
    always let f rise.
    """

    sigma: float = 0.9
    epsilon: float = 1e-10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("epsilon", self.epsilon, 0, ends="[)")

    def judge(self, line: Line, trial: Trial) -> tuple[Scalar, Scalar]:
        relaxed = self.delta * trial.alpha * line.slope + 1 / (line.iteration + 1) ** 2
        allowed = jnp.minimum(self.epsilon * jnp.abs(line.value), relaxed)
        return trial.value > line.value + allowed, trial.slope < self.sigma * line.slope


@dataclasses.dataclass(frozen=True)
class GeneralizedWolfe(Bracketing):
    """φ(α) ≤ φ(0) + μαφ′(0) and −σ₁c ≤ φ′(α) ≤ σ₂c (Xu and Kong, 2016).

    c is |φ′(0)|, as in their (8) and (9), whose upper bound for a negative slope always holds.
    If `capped`, it is min(|φ′(0)|, ‖g‖²), as in (18) and (19).
    """

    mu: float = 0.4
    sigma1: float = 0.6
    sigma2: float = 0.6
    capped: bool = False

    def __post_init__(self) -> None:
        check_range("mu", self.mu, 0, 0.5)
        check_range("sigma1, which must exceed mu,", self.sigma1, self.mu, 1)
        check_range("sigma2", self.sigma2, 0, 1, "[)")

    def judge(self, line: Line, trial: Trial) -> tuple[Scalar, Scalar]:
        c = jnp.minimum(-line.slope, line.g_g) if self.capped else -line.slope
        too_long = ~armijo(line, trial, self.mu) | (trial.slope > self.sigma2 * c)
        return too_long, trial.slope < -self.sigma1 * c


@dataclasses.dataclass(frozen=True)
class YuanConstants:
    """The relaxed decrease condition of Yuan, Wei and Lu, with 0 < ι₁ < ι < ½."""

    iota: float = 0.3
    iota1: float = 0.1

    def __post_init__(self) -> None:
        check_range("iota", self.iota, 0, 0.5)
        check_range("iota1, which must be below iota,", self.iota1, 0, self.iota)

    def relief(self, line: Line, alpha: Scalar) -> Scalar:
        """min(−ι₁φ′(0), ια‖d‖²), the term that these authors add to Wolfe's conditions."""
        return jnp.minimum(-self.iota1 * line.slope, self.iota * alpha * line.d_d)

    def decreases(self, line: Line, trial: Trial) -> Scalar:
        """φ(α) ≤ φ(0) + ιαφ′(0) + α·min(−ι₁φ′(0), ια‖d‖²/2)."""
        rate = self.iota * line.slope + self.relief(line, trial.alpha / 2)
        return trial.value <= line.value + trial.alpha * rate


@dataclasses.dataclass(frozen=True)
class YuanWeiLu(YuanConstants, Bracketing):
    """Weak Wolfe with a term in ‖d‖² added to each condition (Yuan and Hu, 2018).

    φ(α) ≤ φ(0) + ιαφ′(0) + α·min(−ι₁φ′(0), ια‖d‖²/2) and
    φ′(α) ≥ τφ′(0) + min(−ι₁φ′(0), ια‖d‖²).
    """

    tau: float = 0.65

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("tau, which must exceed iota,", self.tau, self.iota, 1)

    def judge(self, line: Line, trial: Trial) -> tuple[Scalar, Scalar]:
        too_short = trial.slope < self.tau * line.slope + self.relief(line, trial.alpha)
        return ~self.decreases(line, trial), too_short
