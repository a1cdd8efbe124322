"""What the loop carries from one evaluation to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from cgjax.core.objective import Iterate
from cgjax.core.result import History
from cgjax.core.space import Space
from cgjax.core.vectors import PyTree, Scalar, Vector, choose
from cgjax.minimization.gate import Gate

# The gradient's norm makes progress when it falls below this fraction of `norm_mark`.
NORM_PROGRESS = 0.5
# The merit makes progress when it falls below `merit_mark` by this fraction of the noise in f.
VALUE_PROGRESS = 0.25


class Records(NamedTuple):
    """What the solve remembers of its evaluations.

    A point's merit is f there or, without f, the norm of the gradient. Lower is better.

    Attributes:
        best_x: The evaluated point with the lowest merit, even if it never became the iterate.
        best_merit: The merit at `best_x`. It is infinite until an evaluation has been finite.
        best_iterate_merit: The lowest merit of an evaluated iterate.
        peak_norm: The greatest norm of the gradient at an evaluated iterate.
        merit_mark: The merit when it last fell by enough to count as progress.
        norm_mark: The gradient's norm when it last fell by enough to count as progress.
        progress_at: The last pass in which either of them did so.
        x0_max: ‖x0‖∞.
    """

    best_x: Vector
    best_merit: Scalar
    best_iterate_merit: Scalar
    peak_norm: Scalar
    merit_mark: Scalar
    norm_mark: Scalar
    progress_at: Scalar
    x0_max: Scalar

    @classmethod
    def empty(cls, space: Space, x: Vector) -> "Records":
        """The records before the first evaluation, for a solve that starts at x."""
        inf = space.scalar(jnp.inf)
        return cls(
            best_x=x,
            best_merit=inf,
            best_iterate_merit=inf,
            peak_norm=space.scalar(0),
            merit_mark=inf,
            norm_mark=inf,
            progress_at=jnp.int32(0),
            x0_max=space.max_norm(x),
        )

    def enter(
        self, x: Vector, merit: Scalar, norm: Scalar, noise: Scalar, kept: Scalar, passes: Scalar
    ) -> "Records":
        """The records after an evaluation at x. A merit of NaN leaves them as they are.

        `kept` says whether x has become the iterate.
        """
        valid = ~jnp.isnan(merit)
        lower = merit + VALUE_PROGRESS * noise < self.merit_mark
        flatter = valid & (norm < NORM_PROGRESS * self.norm_mark)
        is_best, is_best_iterate = merit <= self.best_merit, merit < self.best_iterate_merit
        return self._replace(
            best_x=choose(is_best, x, self.best_x),
            best_merit=choose(is_best, merit, self.best_merit),
            best_iterate_merit=choose(kept & is_best_iterate, merit, self.best_iterate_merit),
            peak_norm=choose(kept & valid & (norm > self.peak_norm), norm, self.peak_norm),
            merit_mark=choose(lower, merit, self.merit_mark),
            norm_mark=choose(flatter, norm, self.norm_mark),
            progress_at=choose(lower | flatter, passes, self.progress_at),
        )


class Phase(enum.IntEnum):
    """What the next evaluation is for.

    The stepper chooses the point in `SEARCH`, `STEP_END` and `VALUE`, and the scheduler otherwise.
    """

    # The stepper tries a step.
    SEARCH = 0
    # The start or the iterate is evaluated, and the method goes on with no memory of earlier steps.
    RESTART = 1
    # The end of the step is evaluated, where a projection or an optax loop has chosen it.
    STEP_END = 2
    # An iterate whose value and gradient were estimated is evaluated.
    REFRESH = 3
    # The best point seen is evaluated again, to return it or to restart from it.
    BEST = 4
    # A point near the iterate is evaluated for the certificate.
    PROBE = 5
    # The solve has ended, and any further evaluation is ignored.
    DONE = 6
    # f alone is wanted, for the rule that chooses the first trial of a line.
    VALUE = 7

    def of(self, state: "LoopState") -> Scalar:
        """Whether this is the state's phase."""
        return state.phase == self.value


class LoopState(NamedTuple):
    """The whole state of a minimisation.

    Attributes:
        point: The point to evaluate next. It is stored rather than computed again, so that an
            iterate is bit for bit the point that was evaluated.
        phase: The `Phase` of that evaluation.
        iterate: The present iterate.
        gate: The value that the next iterate is compared with.
        stepper: The stepper's own state.
        schedule: The scheduler's own state.
        records: The best point seen, and when the solve last made progress.
        status: The `Status`. It can be set a few passes before the phase is `DONE`, as the solve
            may still have to evaluate an estimate, probe, or return to the best point.
        nit: The number of steps taken.
        nfev: The number of evaluations of f.
        njev: The number of evaluations of the gradient, which also serves as the count of passes.
        history: The history of the iterates, if the user asked for one.
        nrestart: The number of lines of steepest descent since the first step. It is None in a
            trust region.
    """

    point: Vector
    phase: Scalar
    iterate: Iterate
    gate: Gate
    stepper: PyTree
    schedule: PyTree
    records: Records
    status: Scalar
    nit: Scalar
    nfev: Scalar
    njev: Scalar
    history: History | None
    nrestart: Scalar | None

    @property
    def calls(self) -> Scalar:
        """The calls of any kind, as `maxfev` counts them."""
        return jnp.maximum(self.nfev, self.njev)
