"""`root`."""

from collections.abc import Callable, Mapping
from typing import Any

from jax.typing import ArrayLike

from cgjax.arguments.problem import prepare_root
from cgjax.arguments.start import read_start
from cgjax.constrained.loop import loop_for
from cgjax.core.presenter import Presenter
from cgjax.core.problem import RootOutcome, RootProblem
from cgjax.core.result import Result
from cgjax.core.vectors import PyTree
from cgjax.methods import Method
from cgjax.minimization import driver
from cgjax.minimization.algorithm import Algorithm
from cgjax.roots import loop
from cgjax.staging import checking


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
    keywords = dict(locals())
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
    x0, layout = read_start(x0)
    prepared = prepare_root(fun, x0, layout, args, keywords)
    result = prepared.run(_solve, (prepared.presenter.of_arrays(),))
    checking.report_non_finite(prepared.problem.residual.evaluate, layout, result)
    return prepared.presenter.complete(result, prepared.rest)


def _solve(presenter: Presenter, problem: RootProblem, algorithm: Algorithm | None) -> Result:
    if algorithm is None:
        return presenter.arrays(loop.solve(problem))
    outcome = driver.solve(problem.as_gradient(), loop_for(algorithm))
    return presenter.arrays(RootOutcome.of(outcome))
