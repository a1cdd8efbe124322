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
    jac: str | None = None,
    has_aux: bool = False,
    tol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfev: ArrayLike | None = None,
    preconditioner: Callable[..., PyTree] | None = None,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    history: bool = False,
    progress: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve `fun(x, *args) = 0` from calls of `fun` alone.

    `fun` is differentiated only if the result is, or `jac` asks for it. Arguments not listed
    are as in `minimize`.

    Args:
        fun: Returns a residual shaped like x.
        method: None assumes nothing of `fun`. A gradient-only method, such as "dai-kou-gradient"
            or "yuan-hu-projection", needs it to be a gradient or monotone.
        jac: "forward" takes exact products with the Jacobian in place of differences.
        tol: Succeed exactly when the residual's largest entry is at most this. None asks for a
            residual at the level of rounding.
        preconditioner: `preconditioner(x, r, *args)` approximates J⁻¹r, for the Jacobian J at x.
        bounds: `fun` is never called outside them. A root beyond them is a failure.
        options: `fatol` (the same as `tol`), `maxiter`, `maxfev`, `norm` and `disp`.

    Returns:
        A `Result` whose `fun` is the residual at `x`, and whose `nfev` counts the calls of `fun`.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> print(cgjax.root(lambda x: 2 - x - x**3, jnp.zeros(3)).x.round(3))
        [1. 1. 1.]
    """
    jac = None if jac is False else jac
    if not (jac is None or (isinstance(jac, str) and jac == "forward")):
        raise ValueError(
            f'jac must be None or "forward" in root, got {jac!r}. A Jacobian of your own can '
            "serve in a preconditioner, or as a jax.custom_jvp rule of fun."
        )
    for name, value in (("jac", jac), ("preconditioner", preconditioner), ("bounds", bounds)):
        if value is not None and method is not None:
            raise ValueError(
                f"{name} applies to root's default only; method={method!r} stays as published. "
                f"Leave out method or {name}."
            )
    prepared = prepare(
        fun,
        *read_start(x0),
        args,
        field=True,
        method=method,
        jac=jac,
        has_aux=has_aux,
        tol=tol,
        maxiter=maxiter,
        maxfev=maxfev,
        preconditioner=preconditioner,
        bounds=bounds,
        callback=callback,
        history=history,
        progress=progress,
        options=options,
    )
    return solve(prepared)
