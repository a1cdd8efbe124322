"""Searches that shrink the step by a fixed factor until one condition holds."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp

from cgjax.core.checks import check_range
from cgjax.linesearch.initial import ConstantStep
from cgjax.linesearch.protocol import Decision, InitialStep, Line, Trial
from cgjax.linesearch.wolfe import YuanConstants


@dataclasses.dataclass(frozen=True)
class ModifiedArmijo(YuanConstants):
    """The largest α = γʲ with φ(α) ≤ φ(0) + ιαφ′(0) + α·min(−ι₁φ′(0), ια‖d‖²/2)."""

    gamma: float = 0.5
    max_trials: ClassVar[int] = 150
    initial_step: ClassVar[InitialStep] = ConstantStep()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("gamma", self.gamma, 0, 1)

    def start(self, line: Line, previous: Any) -> None:
        """This search has no state."""

    def step(self, state: None, line: Line, trial: Trial) -> tuple[None, Decision]:
        """Judge a trial."""
        return None, Decision(self.decreases(line, trial), self.gamma * trial.alpha)


@dataclasses.dataclass(frozen=True)
class Projection:
    """The largest α = sρʲ with −F(w)ᵀd ≥ σα‖F(w)‖‖d‖², where w = x + αd (Yuan and Hu, 2018).

    Unless w is a root, the solver then projects x onto the plane through w normal to F(w). If F
    is monotone, that plane separates x from every root, so no root gets farther away.
    """

    sigma: float = 0.8
    s: float = 1.0
    rho: float = 0.9
    needs_value: ClassVar[bool] = False
    max_trials: ClassVar[int] = 1000

    def __post_init__(self) -> None:
        check_range("sigma", self.sigma, 0)
        check_range("s", self.s, 0)
        check_range("rho", self.rho, 0, 1)

    @property
    def initial_step(self) -> InitialStep:
        """Every line starts from s."""
        return ConstantStep(self.s)

    def start(self, line: Line, previous: Any) -> None:
        """This search has no state."""

    def step(self, state: None, line: Line, trial: Trial) -> tuple[None, Decision]:
        """Judge a trial."""
        accept = -trial.slope >= self.sigma * trial.alpha * jnp.sqrt(trial.g_g) * line.d_d
        return None, Decision(accept, self.rho * trial.alpha)
