"""`least_squares`."""

from collections.abc import Callable
from typing import Any, Literal

from jax.typing import ArrayLike

from cgjax.api.minimize import solve_prepared
from cgjax.arguments.problem import prepare_fit
from cgjax.arguments.start import read_start
from cgjax.core.result import Result
from cgjax.core.vectors import PyTree
from cgjax.staging import checking


@checking.suspended
def least_squares(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: Any = (),
    *,
    bounds: Any = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    tol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfev: ArrayLike | None = None,
    jac: Literal["forward"] | None = None,
    has_aux: bool = False,
    preconditioner: Callable[..., PyTree] | Literal["sparse"] | None = None,
    callback: Callable[..., Any] | None = None,
    history: bool = False,
    progress: bool = False,
    covariance: bool = False,
) -> Result:
    """Find a local minimum of the cost ½Σ|rᵢ|² of the residuals r = `fun(x, *args)`.

    It scales the unknowns itself. Up to 250 unknowns it runs Levenberg–Marquardt, and beyond that
    it forms no matrix. Works under `jit` and `vmap`, and the result is differentiable in `args`,
    `bounds`, `f_scale` and closed-over values. Numerical failure is reported in `status`.

    Args:
        fun: Returns the residuals: an array or any pytree of arrays, real or complex. They may be
            more or fewer than the unknowns.
        x0: The start: any pytree, read as in `minimize`.
        args: Further arguments of `fun` and `preconditioner`, as in `minimize`.
        bounds: In the forms of `minimize`, but two pairs for two unknowns are `(lower, upper)`, as
            in SciPy. `fun` is never called outside them.
        loss: "linear", or one of SciPy's robust losses ρ: "soft_l1", "huber", "cauchy" or "arctan".
            The cost is then ½Σ `f_scale`²·ρ(|rᵢ|²/`f_scale`²).
        f_scale: The size of residual beyond which a robust loss treats it as an outlier.
        tol: Succeed exactly when the largest entry of the cost's gradient is at most this. None
            solves to working precision.
        maxiter: The most steps to take; by default 200 per unknown, within 10,000 to 100,000.
        maxfev: The most calls of `fun` to make, apart from those for Jacobians.
        jac: "forward" uses forward mode alone, as a `lax.while_loop` in `fun` requires. The
            Jacobian is then always formed.
        has_aux: Whether `fun` returns `(residuals, aux)`.
        preconditioner: `preconditioner(x, g, *args)` approximates (JᵀJ)⁻¹g, for the Jacobian J at
            x. With "sparse" (the `sparse` extra), cgjax builds that from the sparsity of J. A dense
            Jacobian is then never formed.
        callback: As in `minimize`.
        history: Whether to record the cost, its gradient's norm and α at each step.
        progress: Whether to show a tqdm bar, as in `minimize`.
        covariance: Whether to give `cov` and `stderr`. They are (JᵀJ)⁻¹ scaled by the reduced χ²,
            as in `curve_fit`. Equal bounds fix an unknown.

    Returns:
        A `Result` whose `fun` holds the residuals at `x`, with their `cost`. `njev` counts the
            Jacobians, and `jac` is None.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> t, y = jnp.array([0.0, 1.0, 2.0]), jnp.array([8.0, 4.0, 2.0])
        >>> print(cgjax.least_squares(lambda p: p[0] * p[1] ** t - y, [1, 1]).x.round(3))
        [8.  0.5]
    """
    keywords = dict(locals())
    x0, layout = read_start(x0)
    return solve_prepared(prepare_fit(fun, x0, layout, args, keywords))
