"""What a solve returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from cgjax.core.status import Status
from cgjax.core.summary import summary
from cgjax.core.vectors import PyTree


class History(NamedTuple):
    """The course of a solve. Entry k describes the point after k steps, and entry `nit` is at `x`.

    Under `jit` and `vmap` there are `maxiter + 1` entries, and those after entry `nit` are NaN.
    Where a step was interpolated, its entry holds estimates; the first and the last never do.

    Attributes:
        fun: The value; for `root`, the residual's norm.
        grad_norm: The norm that `tol` bounds.
        step_size: The α of the step that led there; for `root`'s default, its length.
        njev: `Result.njev` when the point was reached; for `root`, the calls of the residual.
    """

    fun: jax.Array
    grad_norm: jax.Array
    step_size: jax.Array
    njev: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve, as a pytree.

    A field reads as `result.x` or, as in SciPy, `result["x"]`.

    Attributes:
        x: The solution or, on failure, the best point seen. When `maxiter` or `ftol` ends a
            minimisation, trials that the line search passed over do not count. When a callback
            stops a solve, it is the point that the callback was shown. With `constraints`, a
            solve that `maxiter` or `maxfev` ends returns its last iterate.
        fun: The value at `x`, with the penalty of `l1`; NaN if there is no f. For `root` and
            `least_squares`, the residuals.
        jac: The gradient at `x`: on a manifold the Riemannian one, and with `l1` the subgradient
            of least norm. None for `root` and `least_squares`.
        aux: The function's auxiliary output at `x`, if `has_aux`.
        success: Whether the solve converged.
        status: A `Status` code.
        nit: Accepted steps.
        nfev: Calls that gave a value.
        njev: Calls that gave a gradient. A call that gave both counts in both. For
            `least_squares`, the Jacobians.
        history: `fun`, `grad_norm`, `step_size` and `njev` along the way, if asked for.
        carry: The warm start that `fun` returned at `x`, if `carry` was given.
        method: The algorithm that ran: "L-BFGS", "CG", "BFGS", another name from the table of
            methods, "custom", or the stages of `root`'s default, as in "spectral+krylov".
            A fit is "Levenberg-Marquardt" or, if matrix-free, "Gauss-Newton-CG".
        cost: The cost of the residuals for `least_squares`, and otherwise None.
        nhev: Products with the Hessian for "Newton-CG", or with JᵀJ for a fit. Otherwise None.
        multipliers: With `constraints`, a tuple with the Lagrange multipliers of each, shaped like
            its function's result. As in SciPy's SLSQP, those of inequalities are not negative.
        constr_violation: With `constraints`, the largest amount by which `x` violates one.
        nrestart: How often, after the first step, the direction was replaced by steepest descent:
            by a restart rule, after a failed search, or because it was NaN or led uphill. None for
            the methods that search no lines.
        stderr: With `covariance=True`, the standard errors, shaped like `x`. That of a fixed
            unknown is 0. They are NaN after a failure, and inf if the data do not determine them.
        cov: The covariance matrix, in the order of `jax.flatten_util.ravel_pytree(x)`.
    """

    x: PyTree
    fun: PyTree
    jac: PyTree
    aux: PyTree
    success: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    njev: jax.Array
    history: History | None
    carry: PyTree = None
    method: str = dataclasses.field(default="", metadata={"static": True})
    cost: jax.Array | None = None
    nhev: jax.Array | None = None
    multipliers: PyTree = None
    constr_violation: jax.Array | None = None
    nrestart: jax.Array | None = None
    stderr: PyTree = None
    cov: jax.Array | None = None
    _places: PyTree = None  # With bounds, this has the `Place` of each unknown.
    _rows: jax.Array | None = None  # This counts the data of a fit that are not missing.
    _starts: PyTree = None  # `distinct` takes its scales from the starts of a multistart.
    _names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    _evidence: str = dataclasses.field(default="", metadata={"static": True})
    _advice: str = dataclasses.field(default="", metadata={"static": True})

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, one line per status that occurs."""
        if isinstance(self.status, jax.core.Tracer):
            return "Not known while tracing. Return the result, and read its message outside."
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if np.ndim(self.status) == 0:
            return self._message(Status(codes[0]))
        return "\n".join(
            f"{count} of {counts.sum()}: {self._message(Status(code))}"
            for code, count in zip(codes, counts, strict=True)
        )

    def summary(self) -> str:
        """A report for a person: the status and counts, and each unknown with its error and bound.

        A fit also has its reduced χ², and a result with `cov` its strong correlations. The text
        shows at a prompt as it prints.
        """
        return summary(self)

    def _message(self, status: Status) -> str:
        ran_out = status in (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS)
        more = self._evidence if status == Status.CONVERGED else ran_out and self._advice
        return f"{status.message} {more}" if more else status.message

    def keys(self) -> tuple[str, ...]:
        """The names that `result[name]` takes, as with SciPy's results."""
        names = (field.name for field in dataclasses.fields(self))
        return (*(name for name in names if not name.startswith("_")), "message")

    def values(self) -> list[Any]:
        """The value of each key."""
        return [self[name] for name in self]

    def items(self) -> list[tuple[str, Any]]:
        """Each key with its value."""
        return [(name, self[name]) for name in self]

    def get(self, name: str, default: Any = None) -> Any:
        """`result[name]`, or `default` if there is no such key."""
        return getattr(self, name) if name in self else default

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str) or name not in self:
            raise KeyError(f"A Result has no {name!r}. It has: {', '.join(self)}.")
        return getattr(self, name)

    def __repr__(self) -> str:
        rows = {name: _brief(getattr(self, name)) for name in ("success", "fun", "x")}
        others = {"cost": self.cost, "violation": self.constr_violation}
        others |= {name: getattr(self, name) for name in ("nit", "nfev", "njev", "nhev")}
        others = {"stderr": self.stderr} | others
        rows |= {name: _brief(value) for name, value in others.items() if value is not None}
        if _is_concrete(self.status) and np.isin(self.status, list(Status)).all():
            rows = {"message": self.message.replace("\n", "\n" + " " * 11), **rows}
        return "\n".join(["Result(", *(f"{name:>9}: {text}" for name, text in rows.items()), ")"])


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, (jax.Array, np.ndarray)) and not isinstance(leaf, jax.core.Tracer)


def _brief(tree: PyTree, width: int = 88) -> str:
    """A pytree on one line of at most `width` characters. A large array shows only its type."""

    def describe(leaf: Any) -> str:
        if not _is_concrete(leaf):
            return str(leaf)
        if leaf.size > 8 or not getattr(leaf, "is_fully_addressable", True):
            return f"{leaf.dtype}{list(leaf.shape)}"
        return np.array2string(np.asarray(leaf), precision=6)

    text = " ".join(str(jax.tree.map(describe, tree)).replace("\\n", "").split())
    return text if len(text) <= width else text[: width - 1] + "…"
