"""What the rounds of a solve with constraints hand to each other."""

from typing import NamedTuple

from cgjax.constrained.optimality import Point, RowSizes
from cgjax.constrained.penalty import Penalty
from cgjax.core.constraints import Dual
from cgjax.core.vectors import Scalar, Vector


class Round(NamedTuple):
    """The subproblem of the present round, and what the solve remembers of the earlier ones.

    Attributes:
        dual: The multipliers and penalties of the subproblem.
        penalty: What those penalties are made of. Its weight is 0 in a first round.
        row_sizes: The sizes of the rows when they were last measured.
        start: The point to go back to if the round runs away.
        start_violation: The largest violation there, in units.
        first_norm: The norm of the round's first gradient, or inf before that is known.
        last_gap: The largest gap, in units, at the end of the previous round.
        lenient: Whether the gaps have stopped shrinking at a size that may be due to rounding.
        number: The number of rounds so far.
        stalls: The number of stalled rounds in a row.
        runaways: The number of rounds that ran away.
        farthest: The greatest ‖x‖∞ at which one of them was ended.
        failures: The number of rounds that failed although they were feasible.
        retried: Whether the solve has started once more from a moved point.
    """

    dual: Dual
    penalty: Penalty
    row_sizes: RowSizes
    start: Vector
    start_violation: Scalar
    first_norm: Scalar
    last_gap: Scalar
    lenient: Scalar
    number: Scalar
    stalls: Scalar
    runaways: Scalar
    farthest: Scalar
    failures: Scalar
    retried: Scalar

    @property
    def is_first(self) -> Scalar:
        """Whether the round only evaluates its start."""
        return self.penalty.weight == 0


class Ending(NamedTuple):
    """How a round has ended.

    Attributes:
        point: Its last iterate.
        status: The status of its subproblem.
        ran_away: Whether the subproblem seems to be unbounded below, or overflowed.
        probe_passed: Whether the subproblem was solved to working precision.
        stationary: Whether the point passes `Optimality.is_stationary`.
    """

    point: Point
    status: Scalar
    ran_away: Scalar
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
