"""Why a solve ended."""

import enum


class Status(enum.IntEnum):
    """The codes in `Result.status`. Where SciPy's CG has the same status, the number is the same.

    Attributes:
        RUNNING: −1. A stepped solve or an optax loop has not ended yet.
        CONVERGED: 0. The gradient or residual is small. This alone is `success`.
        MAX_ITERATIONS: 1. `maxiter` steps were taken.
        PRECISION_LOSS: 2. Rounding stopped progress, or hides whether x is a solution.
        NON_FINITE: 3. The start, or the function or its gradient there, is NaN or Inf.
        MAX_EVALUATIONS: 4. `maxfev` leaves no call for another trial.
        LINE_SEARCH_FAILED: 5. No step was found, even after a restart.
        UNBOUNDED: 6. The function kept falling as x grew.
        STALLED: 7. Progress stopped away from a solution.
        SMALL_CHANGE: 8. `ftol` was met, but not `tol`.
        INFEASIBLE: 9. The constraints could not be met.
        STOPPED: 99. The callback stopped the solve.
    """

    RUNNING = -1
    CONVERGED = 0
    MAX_ITERATIONS = 1
    PRECISION_LOSS = 2
    NON_FINITE = 3
    MAX_EVALUATIONS = 4
    LINE_SEARCH_FAILED = 5
    UNBOUNDED = 6
    STALLED = 7
    SMALL_CHANGE = 8
    INFEASIBLE = 9
    STOPPED = 99

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Lets `Status(result.status)` take an array, which Python 3.13 does not look up itself."""
        return next((status for status in cls if status.value == value), None)

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The solve has not ended. Take more steps.",
    Status.CONVERGED: "Converged.",
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached. Raise maxiter, loosen tol, or rescale the unknowns."
    ),
    Status.PRECISION_LOSS: (
        "Rounding errors stopped progress, or hide whether x is a solution. Use float64, centre "
        "the data, rescale the unknowns or give a looser tol. For a fit, try a nearer start."
    ),
    Status.NON_FINITE: (
        "The start, or the function or its gradient there, is not finite (NaN or Inf). "
        "Check x0 and args; calling the gradient under jax.debug_nans(True) finds the cause."
    ),
    Status.MAX_EVALUATIONS: "The evaluation limit was reached. Raise maxfev or loosen tol.",
    Status.LINE_SEARCH_FAILED: (
        "The line search found no acceptable step. Check the gradient, for instance with "
        "jax.test_util.check_grads, that the function is smooth and deterministic, and that "
        "its precision suffices: try float64 or a looser tol. For abs in a penalty, use l1."
    ),
    Status.UNBOUNDED: (
        "The function kept falling as x grew, so it may be unbounded below. "
        "Check its sign, or add bounds or a penalty."
    ),
    Status.STALLED: (
        "Progress stopped away from a solution. There may be none nearby, or the problem is "
        "noisy or badly scaled. Try another start, rescaled unknowns or float64."
    ),
    Status.SMALL_CHANGE: (
        "The function changed by less than ftol, but the gradient is not yet small. "
        "Leave ftol out to go on."
    ),
    Status.INFEASIBLE: (
        "The constraints could not be met, and x is where they were violated least. Check that "
        "they agree with each other and with the bounds, or try another start."
    ),
    Status.STOPPED: "The callback stopped the solve.",
}
