"""`curve_fit`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api.least_squares import least_squares
from cgjax.api.minimize import check_keywords
from cgjax.arguments.curve import Curve, Data, read_curve, read_guess, read_limits, residuals_of
from cgjax.arguments.method import check_dense_size
from cgjax.arguments.problem import prepare_fit
from cgjax.arguments.start import read_start
from cgjax.core.checks import is_traced
from cgjax.core.presenter import Presenter
from cgjax.core.problem import Problem
from cgjax.core.result import Result
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, first_of
from cgjax.fitting.covariance import covariance
from cgjax.implicit.transposable import without_derivative_unless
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
    p0: Any,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    full_output: bool = False,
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
        p0: The first guess, with one real number for each parameter.
        sigma: The standard deviation of the values, as one number or one for each; or their
            covariance matrix.
        absolute_sigma: Whether `sigma` is the true size of the errors. If not, it gives only their
            relative sizes, and the covariance is scaled to the scatter about the fit.
        bounds: `(lower, upper)`, each a number or one for each parameter, with None for no bound;
            or a `scipy.optimize.Bounds`. Equal bounds fix a parameter, whose error is then 0.
        full_output: Whether to return the `Result` of `least_squares` too.
        **least_squares_keywords: Further keywords of `least_squares`, such as `loss`.

    Returns:
        `(popt, pcov)`, followed by the `Result` if it was asked for. The standard errors are the
            square roots of the diagonal of `pcov`. Both are NaN if the fit fails, and `pcov` is inf
            if the data, in this precision, do not determine it.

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
    keywords = {"loss": "linear", "f_scale": 1.0, "bounds": read_limits(bounds)}
    keywords |= least_squares_keywords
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
                    found = _run(prepared, None if absolute_sigma else curve, is_blurred=False)
                    return jax.tree.map(np.array, found[:size])
    prepared, curve = _prepare(f, data, p0, sigma, keywords)
    if refusal is not None:
        float64.warn_of_float32("f", refusal, stacklevel=3)
    return _run(prepared, None if absolute_sigma else curve, data.are_blurred())[:size]


def _prepare(
    f: Callable[..., Any], data: Data, p0: Any, sigma: Any, keywords: Mapping[str, Any]
) -> tuple[Prepared[Problem], Curve]:
    guess, layout = read_start(read_guess(p0, data.real_type()))
    check_dense_size("The covariance of curve_fit", guess.size, data.y.size)
    curve = read_curve(data, sigma)
    return prepare_fit(residuals_of(f), guess, layout, (curve,), keywords), curve


def _run(prepared: Prepared[Problem], scattered: Curve | None, is_blurred: bool) -> tuple[Any, ...]:
    """`popt`, `pcov` and the result. `scattered` is the curve if its scatter is to scale `pcov`."""
    presenter, spread = prepared.presenter, scattered and scattered.spread()
    popt, pcov, result = prepared.run(_fit, (presenter.of_arrays(), is_blurred), spread)
    checking.report_non_finite(prepared.problem.objective.evaluate, presenter.layout, result)
    return popt, pcov, presenter.complete(result, prepared.rest)


def _fit(
    presenter: Presenter,
    is_blurred: bool,
    problem: Problem,
    algorithm: Algorithm,
    spread: Scalar | None,
) -> tuple[jax.Array, jax.Array, Result]:
    outcome = driver.solve(problem, functools.partial(loop_of_fit, algorithm))
    # The solution for blurred data is not that for the user's.
    is_lost = is_blurred and outcome.status == Status.CONVERGED.value
    status = first_of((is_lost, Status.PRECISION_LOSS), otherwise=outcome.status)
    result = presenter.arrays(outcome._replace(status=status))
    spread = None if spread is None else problem.space.scalar(spread)
    pcov = covariance(problem, outcome.x, outcome.aux, spread)
    popt, pcov = (jnp.where(result.success, v, jnp.nan) for v in (result.x[0], pcov))
    data = jax.tree.leaves((problem.objective, problem.box))
    popt, pcov = (without_derivative_unless(jnp.isfinite(v), v, data) for v in (popt, pcov))
    return popt, pcov, result
