"""Reads the data of `curve_fit`, and turns its model into a function for the residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg

from cgjax.core.checks import is_traced
from cgjax.core.layout import as_floats
from cgjax.core.trees import is_array, is_numeric
from cgjax.core.vectors import PyTree


class Curve(NamedTuple):
    """The data of a fit.

    Attributes:
        x: Whatever the model takes first.
        y: The values to fit. They are NaN if traced data have turned out to be invalid.
        errors: The standard deviation of each value, or None.
        factor: The Cholesky factor of the values' covariance matrix, or None.
    """

    x: PyTree
    y: jax.Array
    errors: jax.Array | None
    factor: jax.Array | None


def read_curve(xdata: Any, ydata: Any, sigma: Any) -> Curve:
    """Check the data. What cannot be checked while it is traced makes the fit NaN instead."""
    with jax.ensure_compile_time_eval():
        x, y = _read_xdata(xdata), as_floats(_numbers("ydata", ydata))
        if not y.size:
            raise ValueError("ydata is empty.")
        errors = factor = None
        checks = [
            ("xdata", _is_finite(x), "must be finite"),
            ("ydata", _is_finite(y), "must be finite"),
        ]
        if sigma is not None:
            sigma = _numbers("sigma", sigma).astype(jnp.finfo(y.dtype).dtype)
            if sigma.shape == y.shape or sigma.size == 1:
                errors = sigma if sigma.shape == y.shape else sigma.reshape(())
                checks.append(
                    ("sigma", ((sigma > 0) & (sigma < np.inf)).all(), "must be positive and finite")
                )
            elif y.ndim == 1 and sigma.shape == 2 * y.shape:
                factor = jnp.linalg.cholesky(sigma)
                checks.append(
                    ("sigma", _is_finite(factor), "must be positive definite, as a matrix")
                )
            else:
                raise ValueError(
                    f"sigma has shape {sigma.shape}, but ydata has {y.shape}. Pass a number, one "
                    "for each value, or the covariance matrix of a vector of values."
                )
        for name, holds, demand in checks:
            if is_traced(holds):
                y = jnp.where(holds, y, jnp.nan)
            elif not holds:
                raise ValueError(f"{name} {demand}. Leave out any points that are NaN or inf.")
    return Curve(x, y, errors, factor)


def residuals_of(model: Callable[..., Any]) -> Callable[[jax.Array, Curve], jax.Array]:
    """The function (p, curve) ↦ the model's misfit, in units of the data's errors."""

    def residuals(p: jax.Array, curve: Curve) -> jax.Array:
        values = jnp.asarray(model(curve.x, *jnp.unstack(p)))
        if values.shape not in ((), curve.y.shape):
            raise ValueError(
                f"f(xdata, *p) has shape {values.shape}, but ydata has {curve.y.shape}."
            )
        misfit = values - curve.y
        if curve.factor is not None:
            return linalg.solve_triangular(curve.factor.astype(misfit.dtype), misfit, lower=True)
        return misfit if curve.errors is None else misfit / curve.errors.astype(misfit.dtype)

    return residuals


def _numbers(name: str, value: Any) -> jax.Array:
    """An array from an array, from nested lists, or from something like a pandas Series."""
    try:
        return jnp.asarray(value if is_traced(value) or is_array(value) else np.asarray(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, got {value!r}.") from error


def _read_xdata(xdata: Any) -> PyTree:
    """As in SciPy, arrays and lists become one float array. Anything else reaches f as it is."""
    if isinstance(xdata, (list, tuple)):
        members = [_read_xdata(member) for member in xdata if not is_numeric(member)]
        if not all(map(is_array, members)) or len({np.shape(v) for v in xdata}) > 1:
            return xdata
    elif not (is_numeric(xdata) or hasattr(xdata, "__array__")):
        return xdata
    return as_floats(_numbers("xdata", xdata))


def _is_finite(tree: PyTree) -> Any:
    finite: Any = True
    for leaf in filter(is_numeric, jax.tree.leaves(tree)):
        finite &= jnp.isfinite(leaf).all()
    return finite
