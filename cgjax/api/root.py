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

    `fun` is differentiated only if the result is, or `jac` asks for it. Works under `jit` and
    `vmap`. Numerical failure is reported in `status`, never raised.

    Args:
        fun: Returns the residual F, shaped like x.
        x0: The start: any pytree, read as in `minimize`.
        args: Further arguments of `fun` and `preconditioner`, as in `minimize`.
        method: None assumes nothing of `fun`. A gradient-only method, such as "dai-kou-gradient"
            or "yuan-hu-projection", needs it to be a gradient or monotone, and refuses `jac`,
            `preconditioner` and `bounds`.
        jac: None takes differences. "forward" takes exact products with the Jacobian.
        has_aux: Whether `fun` returns `(residual, aux)`.
        tol: Succeed exactly when the residual's largest entry is at most this. None asks for a
            residual at the level of rounding.
        maxiter: The most steps to take; by default 200 per unknown, within 10,000 to 100,000.
        maxfev: The most calls to make. It is never exceeded.
        preconditioner: `preconditioner(x, r, *args)` approximates J⁻¹r, for the Jacobian J at x.
        bounds: In the forms of `minimize`. `fun` is never called outside them, so a root beyond
            them is a failure.
        callback: As in `minimize`.
        history: Whether to record each step. `fun` and `grad_norm` then both hold the residual's
            norm, and `step_size` the length of the step or, for a named method, α.
        progress: Whether to show a tqdm bar, as in `minimize`.
        options: A dictionary, whose keys override the arguments: `fatol` for `tol`, `maxiter`,
            `maxfev` and `disp` for `progress`. `norm` is `inf` or 2, the norm that `tol` bounds.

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
