"""The gate for iterates: the one test that a point must pass to be kept, whoever proposed it.

Its value must be finite, and must not exceed the lowest value of an iterate by more than the noise
in f nearby. A point whose value is only estimated is kept on trust, and faces the test once it is
evaluated. No solve ends before that.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.objective import Iterate
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, choose


class Proposal(NamedTuple):
    """A point that a pass puts forward as the next iterate.

    Attributes:
        iterate: The point, with its true or estimated value and gradient.
        offered: Whether the pass proposes anything at all.
        is_step: Whether a step leads to the point. If not, the point is the start or an earlier
            point that the solve returns to or evaluates again.
        noise: The error of f near the iterate.
        claim: For an estimate, a value that its true value is expected not to exceed. The gate's
            reference falls to it, so the estimate is held to it when evaluated.
        exempt: Whether the point need only be finite. That holds for searches other than the
            default, which keep their published conditions on f, and in optax loops. It also holds
            for the start, the best point, and an iterate evaluated a second time.
    """

    iterate: Iterate
    offered: Scalar
    is_step: Scalar
    noise: Scalar
    claim: Scalar
    exempt: Scalar


class Move(NamedTuple):
    """The gate's decision on a proposal.

    Attributes:
        arrived: Whether the point was kept, so that the iterate is new or newly evaluated.
        stepped: Whether it was kept and a step led to it.
        refused: Whether a point was offered and failed the test.
    """

    arrived: Scalar
    stepped: Scalar
    refused: Scalar


class Gate(NamedTuple):
    """The state of the gate.

    Attributes:
        reference: The value that a new iterate is compared with. It is the lowest value or claim of
            an iterate, counting from the last exempt point that was too high.
    """

    reference: Scalar

    @classmethod
    def open(cls, space: Space) -> "Gate":
        """The gate before any evaluation."""
        return cls(space.scalar(jnp.inf))

    def ceiling(self, iterate: Iterate, noise: Scalar) -> Scalar:
        """The highest value that is kept. It is never below that of an evaluated iterate."""
        return jnp.fmax(
            self.reference + noise, jnp.where(iterate.estimated, -jnp.inf, iterate.value)
        )

    def judge(
        self, iterate: Iterate, seen: Iterate, is_finite: Scalar, proposal: Proposal
    ) -> tuple["Gate", Move]:
        """Test a proposal to replace `iterate`. `seen` is the evaluation that it rests on."""
        new = proposal.iterate
        # Without f the values are NaN, and never too high.
        too_high = ~new.estimated & (new.value > self.ceiling(iterate, proposal.noise))
        kept = proposal.offered & is_finite & (proposal.exempt | ~too_high)
        lowest = jnp.where(new.estimated, proposal.claim, seen.value)
        # Only an exempt point is kept although too high, and later points are compared with it.
        reference = jnp.where(too_high, seen.value, jnp.fmin(self.reference, lowest))
        move = Move(kept, kept & proposal.is_step, proposal.offered & ~kept)
        return choose(kept, Gate(reference), self), move
