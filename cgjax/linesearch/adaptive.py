"""The default search: strong Wolfe, relaxed for noise, kinks and the edge of the domain of f."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.vectors import Scalar, choose
from cgjax.linesearch.bracket import Bracket, interpolate
from cgjax.linesearch.interpolation import End, least_noise
from cgjax.linesearch.noise import is_beyond_edge
from cgjax.linesearch.protocol import Decision, Line, Trial
from cgjax.linesearch.wolfe import WolfeConstants, armijo
from cgjax.xla.one_kernel.branches import if_needed

# σ is raised to this for the first trial along a Newton-like direction, and for late trials.
LOOSEST_SIGMA = 0.9
# A trial counts as late once this many have been rejected.
STRICT_TRIALS = 3
# After this many trials the search settles for its bracket's short end, or fails if f is no lower.
SETTLE_AFTER_TRIALS = 30


class AdaptiveState(NamedTuple):
    """The state of `AdaptiveWolfe`.

    Attributes:
        bracket: The interval in which a step is sought.
        noise: The largest change in f that may be noise.
        ceiling: The highest value of f that a trial may have and still count as lower.
        settling: Whether the next trial repeats the bracket's short end, to be accepted as it is.
    """

    bracket: Bracket
    noise: Scalar
    ceiling: Scalar
    settling: Scalar

    def allowing(self, line: Line, noise: Scalar, ceiling: Scalar) -> "AdaptiveState":
        """The state once the solver has measured the noise, and set the ceiling by it."""
        # If the noise is much larger than was thought, trials may have been judged too long by
        # mistake, so the bracket is opened again.
        bracket = choose(noise > 2 * self.noise, Bracket.open(line), self.bracket)
        return AdaptiveState(bracket, noise, ceiling, self.settling)

    @property
    def meets_edge(self) -> Scalar:
        """Whether the bracket ends outside the domain of f."""
        return (self.bracket.high.alpha < jnp.inf) & (self.bracket.high.slope == jnp.inf)


@dataclasses.dataclass(frozen=True)
class AdaptiveWolfe(WolfeConstants):
    """φ(α) ≤ φ(0) + δαφ′(0) and |φ′(α)| ≤ σ|φ′(0)|, relaxed in five ways.

    - Where the promised fall α|φ′(0)| is within the noise in f, f need only stay within that noise.
      The solver measures the noise near the iterate; it is at least the rounding of f.
    - σ is 0.9 for the first trial along a Newton-like direction, and after three trials.
    - A lower point that meets `tol` is taken at once.
    - So is any lower point while the bracket ends outside the domain of f, which is marked by
      NaN, by inf or by a jump in f.
    - If no step flattens the slope, as at a kink, the lowest one is taken.
    """

    sigma: float = 0.3

    def start(self, line: Line, previous: AdaptiveState | None) -> AdaptiveState:
        """The state for a new line."""
        noise, no = least_noise(line.eps, line.value), jnp.zeros_like(line.scaled)
        return AdaptiveState(Bracket.open(line), noise, line.value + noise, no)

    def step(
        self, state: AdaptiveState, line: Line, trial: Trial
    ) -> tuple[AdaptiveState, Decision]:
        """Judge a trial."""
        before, noise, promised = state.bracket, state.noise, -line.slope * trial.alpha
        level = (trial.value <= line.value + noise) & (promised <= noise)
        # Where noise hides the fall, the slopes must show it: a parabola lies at or below φ(0) as
        # long as φ′(α) ≤ |φ′(0)|.
        lower = armijo(line, trial, self.delta) | (level & (trial.slope <= -line.slope))
        lower &= trial.value <= jnp.minimum(before.low.value + noise, state.ceiling)
        loose = (before.trials >= STRICT_TRIALS) | (line.scaled & (before.trials == 0))
        sigma = jnp.where(loose, jnp.maximum(LOOSEST_SIGMA, self.sigma), self.sigma)
        flat = jnp.abs(trial.slope) <= -line.slope * sigma.astype(promised.dtype)

        bracket = _with_edge_marked(before.narrow(trial, ~lower | (trial.slope >= 0)), noise)
        spent = bracket.collapsed(line) | (bracket.trials >= SETTLE_AFTER_TRIALS)
        settling = spent & (bracket.low.value < line.value - noise)
        after = state._replace(bracket=bracket, settling=settling)
        # The slope may stay steep all the way to the edge of the domain. Insisting on a flat one
        # would drive x onto that edge, from where the next line could hardly move.
        near_edge = state.meets_edge | after.meets_edge
        accept = (lower & (flat | trial.converged | near_edge)) | state.settling
        alpha = if_needed(~accept, lambda: interpolate(line, before, bracket, noise), trial.alpha)
        alpha = jnp.where(settling, bracket.low.alpha, alpha)
        return after, Decision(accept, alpha, spent & ~settling)


@dataclasses.dataclass(frozen=True)
class LimitedAdaptiveWolfe(AdaptiveWolfe):
    """`AdaptiveWolfe` with the limit on a line's trials that an option such as `maxls` sets."""

    max_trials: int = dataclasses.field(kw_only=True)


def _with_edge_marked(bracket: Bracket, noise: Scalar) -> Bracket:
    """The bracket, with its long end's value and slope set to inf if that lies beyond the edge."""
    high, inf = bracket.high, jnp.full_like(noise, jnp.inf)
    outside = is_beyond_edge(bracket.low, high, noise)
    return bracket._replace(high=choose(outside, End(high.alpha, inf, inf), high))
