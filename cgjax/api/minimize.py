"""`minimize`."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal

from jax.typing import ArrayLike

from cgjax.api import findings
from cgjax.arguments.manifold import check_start
from cgjax.arguments.problem import prepare_minimum
from cgjax.arguments.start import read_start
from cgjax.constrained.loop import loop_for
from cgjax.core.presenter import Presenter
from cgjax.core.problem import Problem
from cgjax.core.result import Result
from cgjax.core.vectors import PyTree
from cgjax.methods import Method
from cgjax.minimization import driver
from cgjax.minimization.algorithm import Algorithm
from cgjax.minimization.fit_loop import loop_of_fit
from cgjax.staging import checking
from cgjax.staging.running import Prepared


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
    preconditioner: Callable[..., PyTree] | Literal["sparse"] | None = None,
    bounds: Any = None,
    manifold: Any = None,
    l1: PyTree = None,
    carry: PyTree = None,
    callback: Callable[..., Any] | None = None,
    history: bool = False,
    progress: bool = False,
    options: Mapping[str, Any] | None = None,
    hessp: Callable[..., PyTree] | None = None,
    constraints: Any = None,
    multipliers: Any = None,
    covariance: bool = False,
) -> Result:
    """Find a local minimum of `fun(x, *args)` by L-BFGS or nonlinear conjugate gradients.

    Works under `jit`, `vmap` and `scan`. The result is differentiable in `args`, `bounds`, `l1`,
    `constraints` and closed-over values. Numerical failure is reported in `status`, never
    raised.

    A plain call compiles only `fun` if an earlier one had the same shapes and options. For the
    fastest repeated call, use `jax.jit`.

    Args:
        fun: Returns a real scalar. May be None if `jac` is a function and `method` needs only it.
        x0: The start: any pytree, real or complex. Lists of numbers, Python scalars and integer
            arrays become float arrays. Other leaves come back as given, as do the Python numbers
            and integer arrays inside a model or dataclass, such as an Equinox module. Of a Flax
            NNX model, only the `nnx.Param`s are solved for.
        args: A tuple of further arguments for `fun`, `jac` and `preconditioner`; anything else is
            taken as a single argument. Values arrive as given. A function that uses a NumPy array,
            a number or a long list of floats as a JAX array gets an array of the same values.
        method: A name in any letter case, such as "CG", "L-BFGS", "BFGS", "Newton-CG" or "prp+",
            or a `Method`. None is L-BFGS up to 100,000 unknowns, and CG beyond.
        jac: None for reverse mode, "forward" for forward mode, a function `jac(x, *args)`, or
            True if `fun` returns `(value, gradient)`. For complex x, gradients follow `jax.grad`.
            In a plain call, a `fun` with its own gradient may be NumPy code.
        has_aux: Whether `fun` returns `(value, aux)` in place of the value; with `jac=True`,
            `((value, aux), gradient)`.
        tol: Succeed exactly when the gradient's largest entry is at most this at the returned
            point. None solves to working precision, whatever the scale of `fun`.
        maxiter: The most steps to take; by default 200 per unknown, within 10,000 to 100,000.
        maxfev: The most calls to make. It is never exceeded.
        max_step: The greatest Euclidean length of a step.
        memory: Curvature pairs for L-BFGS to keep; None takes 12 to 40, by size. Without `method`,
            0 selects CG and any other number L-BFGS, at every size.
        preconditioner: `preconditioner(x, g, *args)` returns M⁻¹g, for a positive definite M.
            With "sparse" (the `sparse` extra), cgjax builds M from the sparsity of the Hessian and
            the constraints, and the default method is "Newton-CG". "BFGS" and the projection
            methods refuse one.
        bounds: `(lower, upper)`, each None, a scalar or a pytree prefix of `x0`; or either of
            SciPy's forms; or, if `x0` is a dictionary, a pair for some of its keys, as in
            `{"rate": (0, None)}`. `fun` is never called outside them, and `tol` bounds the
            projected gradient.
        manifold: One of `cgjax.manifolds`, or a pytree prefix of `x0` that holds them, with None
            for free leaves. `x0` is moved onto it, and `tol` bounds the Riemannian gradient.
        l1: Weights λ ≥ 0, a scalar or a pytree prefix of `x0`, to minimise `fun` + Σ λᵢ|xᵢ|. Zeros
            are exact, and `tol` bounds the subgradient of least norm.
        carry: The first value of a warm start. `fun(x, carry, *args)` then returns `(value, carry)`
            or `(value, carry, aux)`, and each call gets the carry of the current iterate. `jac`
            and `preconditioner` take it before `args` too. It is not differentiated.
        callback: `callback(x)` or, by that name, `callback(intermediate_result)`, which gets a
            `Result`. It is called after each step, and returning True stops the solve. In a plain
            call it is ordinary Python. Under `jit` or `vmap` it is traced, unless it is wrapped
            in `on_host`.
        history: Whether to record the value, the gradient's norm and α at each step.
        progress: Whether to show a tqdm bar (the `progress` extra), under `jit` and `vmap` too.
            There it costs a host call for each call of `fun`.
        options: A dictionary, whose keys override the arguments.

            - `gtol`, `maxiter`, `maxfev` or `maxfun`, `maxcor` and `disp` stand for `tol`,
              `maxiter`, `maxfev`, `memory` and `progress`.
            - `norm` is `inf` or 2, the norm that `tol` bounds.
            - `c1` and `c2` are δ and σ of a Wolfe search.
            - `maxls` is the most trials on one line, for "L-BFGS", "BFGS" and "CG".
              `line_search_maxiter`, as in `jax.scipy`, allows 30 more than its value.
            - `maxgrad` is a further limit like `maxfev`; the smaller of the two holds.
            - `relative`, if true, multiplies `tol` by max(1, 1 + f).
            - `ftol` stops the solve, without success, once a step changes f by less than this
              fraction; where |f| is at most `ftol`, by less than this amount.
        hessp: For "Newton-CG", `hessp(x, v, *args)` returns the product of the Hessian with v.
            None lets JAX differentiate the gradient.
        constraints: One constraint or a sequence of them, each in one of SciPy's forms:
            `{"type": "eq", "fun": c}` for c(x) = 0, `{"type": "ineq", "fun": c}` for c(x) ≥ 0, a
            `NonlinearConstraint` or a `LinearConstraint`. A dictionary may also have `"args"` and
            `"jac"` for c, which returns any pytree. `tol` then bounds the violation and the
            gradient of the Lagrangian. `fun` is also called at points that violate them.
        multipliers: The multipliers to start from, shaped like `Result.multipliers`. Pass those of
            a similar problem, with its solution as `x0`.
        covariance: Whether `fun` is a negative log likelihood, whose inverse Hessian is to give
            `cov` and `stderr`. Equal bounds fix an unknown, and equality constraints count too.

    Returns:
        A `Result`, whose `fun`, `jac` and `aux` are true evaluations at its `x`.

    Examples:
        >>> import cgjax, jax.numpy as jnp
        >>> result = cgjax.minimize(lambda x: jnp.sum((x - 3) ** 2), [0, 0])
        >>> print(result.success, jnp.allclose(result.x, 3))
        True True
    """
    keywords = dict(locals())
    x0, layout = read_start(x0)
    prepared = prepare_minimum(fun, x0, layout, args, keywords)
    check_start(prepared.problem.manifolds, x0)
    return solve_prepared(prepared)


def solve_prepared(prepared: Prepared[Problem]) -> Result:
    """Run a minimisation whose arguments have been read."""
    result = prepared.run(_solve, (prepared.presenter.of_arrays(),))
    checking.report_non_finite(
        prepared.problem.objective.evaluate, prepared.presenter.layout, result
    )
    return prepared.presenter.complete(result, prepared.rest)


def check_keywords(
    caller: Callable[..., Any],
    keywords: Mapping[str, Any],
    solver: Callable[..., Result] = minimize,
) -> None:
    """Refuse any keyword that the solver does not take after `fun`, `x0` and `args`."""
    known = list(inspect.signature(solver).parameters)[3:]
    for name in keywords:
        if name not in known:
            own = inspect.signature(caller).parameters.values()
            taken = dict.fromkeys([*(p.name for p in own if p.default is not p.empty), *known])
            raise TypeError(
                f"{caller.__name__}() has no argument {name!r}. It takes: {', '.join(taken)}."
            )


def _solve(presenter: Presenter, problem: Problem, algorithm: Algorithm) -> Result:
    passes = functools.partial(loop_of_fit, algorithm) if presenter.is_fit else loop_for(algorithm)
    return findings.added(presenter, problem, presenter.arrays(driver.solve(problem, passes)))
