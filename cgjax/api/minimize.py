"""`minimize`."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from jax.typing import ArrayLike

from cgjax.api import checking
from cgjax.api.manifold import check_start
from cgjax.api.preparing import prepare, solve
from cgjax.core.layout import read_start
from cgjax.core.result import Result
from cgjax.core.vectors import PyTree
from cgjax.methods import Method


@checking.suspended
def minimize(
    fun: Callable[..., Any] | None,
    x0: PyTree,
    args: Any = (),
    method: str | Method | None = None,
    jac: Callable[..., PyTree] | bool | Literal["forward"] | None = None,
    *,
    has_aux: bool = False,
    tol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfev: ArrayLike | None = None,
    max_step: ArrayLike | None = None,
    memory: int | None = None,
    preconditioner: Callable[..., PyTree] | None = None,
    bounds: Any = None,
    manifold: Any = None,
    l1: PyTree = None,
    carry: PyTree = None,
    callback: Callable[..., Any] | None = None,
    history: bool = False,
    progress: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Find a local minimum of `fun(x, *args)` by L-BFGS or nonlinear conjugate gradients.

    Works under `jit`, `vmap` and `scan`. The result is differentiable in `args`, `bounds`, `l1`
    and closed-over values. Numerical failure is reported in `status`, never raised.

    Args:
        fun: Returns a real scalar. May be None if `jac` is a function and `method` needs only it.
        x0: The start: any pytree, real or complex. Leaves that are not numbers stay as they are,
            as do Python numbers beside the arrays of a model or dataclass.
        args: Further arguments of `fun`, `jac` and `preconditioner`.
        method: A name such as "CG", "L-BFGS", "BFGS" or "prp+", or a `Method`. None is L-BFGS
            up to 100,000 unknowns, and CG beyond.
        jac: None for reverse mode, "forward" for forward mode, a function `jac(x, *args)`, or
            True if `fun` returns `(value, gradient)`.
        has_aux: Whether `fun` returns `(value, aux)` in place of the value.
        tol: Succeed exactly when the gradient's largest entry is at most this. None solves to
            working precision, whatever the scale of `fun`.
        maxiter: The most steps to take; by default 200 per unknown, within 10,000 to 100,000.
        maxfev: The most calls to make.
        max_step: The greatest Euclidean length of a step.
        memory: Curvature pairs for L-BFGS to keep; None goes by size. 0 makes the default CG.
        preconditioner: `preconditioner(x, g, *args)` returns M⁻¹g, for a positive definite M.
        bounds: `(lower, upper)`, each None, a scalar or a pytree prefix of `x0`; or either of
            SciPy's forms. `fun` is never called outside them.
        manifold: One of `cgjax.manifolds`, or a pytree prefix of `x0` that holds them, with None
            for free leaves. `x0` is moved onto it, and `tol` bounds the Riemannian gradient.
        l1: Weights λ ≥ 0, a scalar or a pytree prefix of `x0`, to minimise `fun` + Σ λᵢ|xᵢ|. Zeros
            are exact, and `tol` bounds the subgradient of least norm.
        carry: The first value of a warm start. `fun(x, carry, *args)` then returns `(value, carry)`
            or `(value, carry, aux)`, and each call gets the carry of the current iterate. `jac`
            and `preconditioner` take it before `args` too. It is not differentiated.
        callback: A traced `callback(x)` or `callback(intermediate_result)`, called after each
            step. A true return stops the solve. For plain Python, pass `on_host(callback)`.
        history: Whether to record the value, the gradient's norm and the size of each step.
        progress: Whether to show a progress bar (needs tqdm).
        options: `gtol`, `maxiter`, `maxfev`, `norm`, `disp`, `c1` and `c2` as in SciPy; `relative`
            to multiply `tol` by max(1, 1 + f); `ftol` to stop on a small change in f.

    Returns:
        A `Result`, whose `fun`, `jac` and `aux` are true evaluations at its `x`.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> result = cgjax.minimize(lambda x: jnp.sum((x - 3) ** 2), [0, 0])
        >>> print(result.success, jnp.allclose(result.x, 3))
        True True
    """
    x0, layout = read_start(x0)
    prepared = prepare(
        fun,
        x0,
        layout,
        args,
        method=method,
        jac=jac,
        has_aux=has_aux,
        tol=tol,
        maxiter=maxiter,
        maxfev=maxfev,
        max_step=max_step,
        memory=memory,
        preconditioner=preconditioner,
        bounds=bounds,
        manifold=manifold,
        l1=l1,
        carry=carry,
        callback=callback,
        history=history,
        progress=progress,
        options=options,
    )
    check_start(prepared.problem.manifolds, x0)
    return solve(prepared)
