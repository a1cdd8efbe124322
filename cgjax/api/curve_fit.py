"""`curve_fit`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cgjax.api.least_squares import least_squares
from cgjax.api.minimize import check_keywords
from cgjax.arguments.curve import read_curve, residuals_of
from cgjax.arguments.problem import prepare_fit
from cgjax.arguments.start import read_start
from cgjax.constrained.loop import loop_for
from cgjax.core.presenter import Presenter
from cgjax.core.problem import Problem
from cgjax.core.result import Result
from cgjax.fitting.covariance import covariance
from cgjax.minimization import driver
from cgjax.minimization.algorithm import Algorithm
from cgjax.staging import checking


@checking.suspended
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    full_output: bool = False,
    **least_squares_keywords: Any,
) -> tuple[jax.Array, jax.Array] | tuple[jax.Array, jax.Array, Result]:
    """Fit `f(xdata, *p)` to `ydata`, and estimate the covariance of p, as SciPy does.

    Under `vmap` it fits many curves in one call, and both results are differentiable in the data.
    Data that are not finite raise an error or, if they are traced, give NaN for that curve alone.

    Args:
        f: The model, written with `jax.numpy`. It takes each parameter as a separate argument.
        xdata: An array or a list, which becomes a float array, or any other pytree.
        ydata: The values to fit, real or complex, shaped like the result of `f`.
        p0: The first guess, with one real number for each parameter.
        sigma: The standard deviation of the values, as one number or one for each; or their
            covariance matrix.
        absolute_sigma: Whether `sigma` is the true size of the errors. If not, it gives only their
            relative sizes, and the covariance is scaled to the scatter about the fit.
        bounds: `(lower, upper)`, each a number or one for each parameter; or a
            `scipy.optimize.Bounds`.
        full_output: Whether to return the `Result` of `least_squares` too.
        **least_squares_keywords: Further keywords of `least_squares`, such as `loss`.

    Returns:
        `(popt, pcov)`, followed by the `Result` if it was asked for. The standard errors are the
            square roots of the diagonal of `pcov`. Both are NaN if the fit fails, and `pcov` is inf
            if the data do not determine it.

    Examples:
        >>> import cgjax
        >>> popt, pcov = cgjax.curve_fit(lambda x, a: a * x, [1, 2, 3], [2.1, 3.9, 6.0], [1.0])
        >>> print(popt.round(2), (pcov**0.5).round(3))
        [1.99] [[0.026]]
    """
    check_keywords("curve_fit", least_squares_keywords, least_squares)
    if not callable(f):
        raise TypeError(f"f must be a function, got {type(f).__name__}.")
    if least_squares_keywords.get("has_aux") or least_squares_keywords.get("preconditioner"):
        raise ValueError("curve_fit takes neither has_aux nor preconditioner. Use least_squares.")
    if p0 is None or jnp.iscomplexobj(p0 := jnp.atleast_1d(jnp.asarray(p0))) or p0.ndim > 1:
        raise ValueError("p0 must give one real number for each parameter of f.")
    if isinstance(bounds, (tuple, list)) and len(bounds) == 2:
        # SciPy's `curve_fit` has no form with a pair for each parameter, so this is never one.
        bounds = tuple(side if side is None else jnp.asarray(side) for side in bounds)
    p0, layout = read_start(p0)
    keywords = {"loss": "linear", "f_scale": 1.0, "bounds": bounds} | least_squares_keywords
    prepared = prepare_fit(
        residuals_of(f), p0, layout, (read_curve(xdata, ydata, sigma),), keywords
    )
    popt, pcov, result = prepared.run(_fit, (prepared.presenter.of_arrays(), bool(absolute_sigma)))
    checking.report_non_finite(prepared.problem.objective.evaluate, layout, result)
    if full_output:
        return popt, pcov, prepared.presenter.complete(result, prepared.rest)
    return popt, pcov


def _fit(
    presenter: Presenter, absolute_sigma: bool, problem: Problem, algorithm: Algorithm
) -> tuple[jax.Array, jax.Array, Result]:
    outcome = driver.solve(problem, loop_for(algorithm))
    result = presenter.arrays(outcome)
    pcov = covariance(problem, outcome.x, outcome.value, absolute_sigma)
    popt, pcov = (jnp.where(result.success, v, jnp.nan) for v in (result.x[0], pcov))
    return popt, pcov, result
