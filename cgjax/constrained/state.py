"""What the rounds of a solve with constraints hand to each other."""

from typing import NamedTuple

import jax

from cgjax.constrained.lagrangian import Point
from cgjax.constrained.penalty import Penalty
from cgjax.constrained.survey import Survey
from cgjax.core.constraints import Dual
from cgjax.core.vectors import Scalar, Vector


class Round(NamedTuple):
    """The subproblem of the present round, and what the solve remembers of the earlier ones.

    Attributes:
        dual: The multipliers and penalties of the subproblem.
        penalty: What those penalties are made of. Its weight is 0 in a first round.
        survey: The scales at the end of the previous round.
        caution: The factor on the weight of a penalty that is set anew.
        largest_scales: The most that the scale of each row may be in such a penalty.
        start: The point to go back to if the round runs away.
        start_violation: The largest violation there, in units.
        first_norm: The norm of the round's first gradient, or inf before that is known.
        last_gap: The largest gap, in units, at the end of the previous round.
        lenient: Whether the gaps have stopped shrinking at a size that may be due to rounding.
        number: The number of rounds so far.
        passes: The number of passes in this round.
        stalls: The number of stalled rounds in a row.
        runaways: The number of rounds that ran away.
        failures: The number of rounds that failed although they were feasible.
        valleys: The number of times that the round has gone on from a point in a valley.
        traps: The number of times that the solve has begun again from a trap.
        outgrowths: The number of rounds that x has outgrown.
        inside: Whether the bounds are drawn in (`restoration.drawn_in`).
        refuted: Whether some point has shown a trap to be no evidence of infeasibility.
    """

    dual: Dual
    penalty: Penalty
    survey: Survey
    caution: Scalar
    largest_scales: jax.Array
    start: Vector
    start_violation: Scalar
    first_norm: Scalar
    last_gap: Scalar
    lenient: Scalar
    number: Scalar
    passes: Scalar
    stalls: Scalar
    runaways: Scalar
    failures: Scalar
    valleys: Scalar
    traps: Scalar
    outgrowths: Scalar
    inside: Scalar
    refuted: Scalar

    @property
    def is_first(self) -> Scalar:
        """Whether the round only evaluates its start."""
        return self.penalty.weight == 0


class Ending(NamedTuple):
    """How a round has ended.

    Attributes:
        point: Its last iterate.
        pull: Jᵀλ there, on the unknowns that no bound holds.
        status: The status of its subproblem.
        probe_passed: Whether the subproblem was solved to working precision.
        stationary: Whether the point passes `Optimality.is_stationary`.
    """

    point: Point
    pull: Vector
    status: Scalar
    probe_passed: Scalar
    stationary: Scalar


class Sequel(NamedTuple):
    """What follows a round.

    Attributes:
        round: The next round.
        x: Its first point.
        continues: Whether that is the last iterate of a round that went well.
        status: The status with which the solve ends, or `RUNNING`.
    """

    round: Round
    x: Vector
    continues: Scalar
    status: Scalar
