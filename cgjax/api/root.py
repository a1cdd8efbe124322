"""`root`."""

from collections.abc import Callable, Mapping
from typing import Any

from jax.typing import ArrayLike

from cgjax.api import checking
from cgjax.api.preparing import prepare, solve
from cgjax.core.layout import read_start
from cgjax.core.result import Result
from cgjax.core.vectors import PyTree
from cgjax.methods import Method


@checking.suspended
def root(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: Any = (),
    method: str | Method | None = None,
    *,
    has_aux: bool = False,
    tol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfev: ArrayLike | None = None,
    callback: Callable[..., Any] | None = None,
    history: bool = False,
    progress: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve `fun(x, *args) = 0` from calls of `fun` alone, in memory proportional to x.

    `fun` is differentiated only if the result is. Arguments not listed are as in `minimize`.

    Args:
        fun: Returns a residual shaped like x.
        method: None assumes nothing of `fun`. A gradient-only method, such as "dai-kou-gradient"
            or "yuan-hu-projection", needs it to be a gradient or monotone.
        tol: Succeed exactly when the residual's largest entry is at most this. None asks for a
            residual at the level of rounding.
        options: `fatol` (the same as `tol`), `maxiter`, `maxfev`, `norm` and `disp`.

    Returns:
        A `Result` whose `fun` is the residual at `x`, and whose `nfev` counts the calls of `fun`.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> print(cgjax.root(lambda x: 2 - x - x**3, jnp.zeros(3)).x.round(3))
        [1. 1. 1.]
    """
    prepared = prepare(
        fun,
        *read_start(x0),
        args,
        field=True,
        method=method,
        has_aux=has_aux,
        tol=tol,
        maxiter=maxiter,
        maxfev=maxfev,
        callback=callback,
        history=history,
        progress=progress,
        options=options,
    )
    return solve(prepared)
