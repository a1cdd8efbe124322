"""The gate for iterates: the one test that a point must pass to be kept, whoever proposed it.

Its value must be finite, and no higher than the lowest so far by more than the noise in f here.
A point with an estimated value is kept on trust, and faces the test once it is evaluated. No solve
ends before that.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.iterate import Iterate
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, choose


class Proposal(NamedTuple):
    """A point that a pass puts forward as the next iterate."""

    iterate: Iterate
    offered: Scalar  # If this is false, the pass proposes nothing.
    is_step: Scalar  # If this is false, the point is an earlier iterate, newly evaluated.
    finite: Scalar  # Whether the evaluation of the pass is finite.
    noise: Scalar  # The error of f near the iterate.
    claim: Scalar  # An estimate promises to be no higher than this, and is later held to it.
    # A search other than the default keeps its own condition on f, as published. There is also
    # nothing to compare for the start, for the best point, or for a point evaluated a second time.
    exempt: Scalar


class Move(NamedTuple):
    """What the gate has made of a proposal."""

    arrived: Scalar  # The iterate is new, or newly evaluated.
    stepped: Scalar  # A step led to it.
    refused: Scalar  # A point was offered, and failed the test.


class Gate(NamedTuple):
    """The value that a new iterate is compared with."""

    reference: Scalar

    @classmethod
    def open(cls, space: Space) -> "Gate":
        """The gate before any evaluation."""
        return cls(space.scalar(jnp.inf))

    def ceiling(self, iterate: Iterate, noise: Scalar) -> Scalar:
        """The highest value that passes. No point is refused that is as low as the iterate."""
        return jnp.fmax(
            self.reference + noise, jnp.where(iterate.estimated, -jnp.inf, iterate.value)
        )

    def judge(self, iterate: Iterate, seen: Iterate, proposal: Proposal) -> tuple["Gate", Move]:
        """Test a proposal. `seen` is the evaluation of the pass, which it is or is based on."""
        new = proposal.iterate
        # Without f the values are NaN, and never too high.
        too_high = ~new.estimated & (new.value > self.ceiling(iterate, proposal.noise))
        kept = proposal.offered & proposal.finite & (proposal.exempt | ~too_high)
        lowest = jnp.where(new.estimated, proposal.claim, seen.value)
        reference = jnp.where(too_high, seen.value, jnp.fmin(self.reference, lowest))
        move = Move(kept, kept & proposal.is_step, proposal.offered & ~kept)
        return choose(kept, Gate(reference), self), move
