"""`curve_fit`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api import findings
from cgjax.api.least_squares import least_squares
from cgjax.api.minimize import check_keywords
from cgjax.arguments.curve import Curve, Data, read_curve, residuals_of
from cgjax.arguments.method import check_dense_size
from cgjax.arguments.parameters import positional_names, read_guess, read_limits
from cgjax.arguments.problem import prepare_fit
from cgjax.arguments.start import read_start
from cgjax.core.checks import is_traced
from cgjax.core.presenter import Presenter
from cgjax.core.problem import Problem
from cgjax.core.result import Result
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of
from cgjax.fitting.covariance import Scatter
from cgjax.minimization import driver
from cgjax.minimization.algorithm import Algorithm
from cgjax.minimization.fit_loop import loop_of_fit
from cgjax.staging import checking, float64
from cgjax.staging.running import Prepared, is_staging


@checking.suspended
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    full_output: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    **least_squares_keywords: Any,
) -> tuple[Any, Any] | tuple[Any, Any, Result]:
    """Fit `f(xdata, *p)` to `ydata`, and estimate the covariance of p, as SciPy does.

    Under `vmap` it fits many curves in one call, and both results are differentiable in the data.
    A plain call on float64 NumPy arrays, lists or integers solves in float64 whatever JAX's setting
    is, and returns NumPy arrays. JAX arrays and float32 data keep their type.
    Data that are not finite raise an error or, if they are traced, give NaN for that curve alone.

    Args:
        f: The model, written with `jax.numpy`. It takes each parameter as a separate argument.
        xdata: An array, a list or a range, which becomes a float array; a DataFrame, whose columns
            `f` may read by name; or any other pytree.
        ydata: The values to fit, real or complex, shaped like the result of `f`.
        p0: The first guess, with one real number for each parameter. None takes ones or, with
            bounds, a point inside them. A dictionary passes numbers or arrays to `f` by name.
        sigma: The standard deviation of the values, as one number or one for each; or their
            covariance matrix.
        absolute_sigma: Whether `sigma` is the true size of the errors. If not, it gives only their
            relative sizes, and the covariance is scaled to the scatter about the fit.
        bounds: `(lower, upper)`, each a number or one for each parameter, with None for no bound;
            or a `scipy.optimize.Bounds`; or pairs by name, as in `{"rate": (0, None)}`. Equal
            bounds fix a parameter, whose error is then 0.
        full_output: Whether to return the `Result` of `least_squares` too. It has `stderr`, `cov`
            and `summary()`.
        nan_policy: "omit" leaves out each point at which `xdata`, `ydata` or `sigma` is NaN, under
            `vmap` too. Its residual is 0.
        **least_squares_keywords: Further keywords of `least_squares`, such as `loss`.

    Returns:
        `(popt, pcov)`, followed by the `Result` if it was asked for. The standard errors are the
            square roots of the diagonal of `pcov`. Both are NaN if the fit fails, and `pcov` is inf
            if the data, in this precision, do not determine it. With a dictionary `p0`, `popt` is
            one too, and both are in the order of the sorted names.

    Examples:
        >>> import cgjax
        >>> popt, pcov = cgjax.curve_fit(lambda x, a: a * x, [1, 2, 3], [2.1, 3.9, 6.0], [1.0])
        >>> print(popt.round(2), (pcov**0.5).round(3))
        [1.99] [[0.026]]
    """
    check_keywords(curve_fit, least_squares_keywords, least_squares)
    if not callable(f):
        raise TypeError(f"f must be a function, got {type(f).__name__}.")
    if least_squares_keywords.get("has_aux") or least_squares_keywords.get("preconditioner"):
        raise ValueError("curve_fit takes neither has_aux nor preconditioner. Use least_squares.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'nan_policy must be None, "raise" or "omit", got {nan_policy!r}.')
    keywords = {"loss": "linear", "f_scale": 1.0, "bounds": read_limits(f, p0, bounds)}
    keywords |= least_squares_keywords | {"covariance": True, "omits_nan": nan_policy == "omit"}
    names = () if isinstance(p0, Mapping) else positional_names(f)
    data, refusal = Data.of(xdata, ydata), None
    size = 3 if full_output else 2
    if data.are_double and not (is_staging() or is_traced(data, p0, sigma, keywords)):
        with float64.scope():
            try:
                prepared, curve = _prepare(f, data, p0, sigma, keywords)
            except TypeError as error:
                if not float64.is_widened():
                    raise
                refusal = error
            else:
                # Only the trace shows whether the model closes over something that is traced.
                if prepared.is_plain():
                    found = _run(prepared, None if absolute_sigma else curve, False, names)
                    return jax.tree.map(np.array, found[:size])
    prepared, curve = _prepare(f, data, p0, sigma, keywords)
    if refusal is not None:
        float64.warn_of_float32("f", refusal, stacklevel=3)
    return _run(prepared, None if absolute_sigma else curve, data.are_blurred(), names)[:size]


def _prepare(
    f: Callable[..., Any], data: Data, p0: Any, sigma: Any, keywords: Mapping[str, Any]
) -> tuple[Prepared[Problem], Curve]:
    guess, layout = read_start(read_guess(f, p0, keywords["bounds"], data.real_type()))
    size = sum(leaf.size for leaf in jax.tree.leaves(guess))
    check_dense_size("The covariance of curve_fit", size, data.y.size)
    curve = read_curve(data, sigma, keywords["omits_nan"])
    omitted = None if curve.is_missing is None else jnp.sum(curve.is_missing, dtype=jnp.int32)
    keywords = {**keywords, "omitted": omitted}
    return prepare_fit(residuals_of(f), guess, layout, (curve,), keywords), curve


def _run(
    prepared: Prepared[Problem], scattered: Curve | None, is_blurred: bool, names: tuple[str, ...]
) -> tuple[Any, ...]:
    """`popt`, `pcov` and the result. `scattered` is the curve if its scatter is to scale `pcov`."""
    presenter, spread = prepared.presenter, scattered and scattered.spread()
    popt, result = prepared.run(_fit, (presenter.of_arrays(), is_blurred), spread)
    checking.report_non_finite(prepared.problem.objective.evaluate, presenter.layout, result)
    size = prepared.problem.space.size
    result = dataclasses.replace(result, _names=names[:size] if len(names) >= size else ())
    return (
        presenter.tree(popt, prepared.rest),
        result.cov,
        presenter.complete(result, prepared.rest),
    )


def _fit(
    presenter: Presenter,
    is_blurred: bool,
    problem: Problem,
    algorithm: Algorithm,
    spread: Scalar | None,
) -> tuple[list[jax.Array], Result]:
    outcome = driver.solve(problem, functools.partial(loop_of_fit, algorithm))
    # The solution for blurred data is not that for the user's.
    is_lost = is_blurred and outcome.status == Status.CONVERGED.value
    status = first_of((is_lost, Status.PRECISION_LOSS), otherwise=outcome.status)
    result = presenter.arrays(outcome._replace(status=status))
    result = findings.added(presenter, problem, result, Scatter(spread is None, spread))
    return [findings.finite_or_underived(problem, result.success, v) for v in result.x], result
