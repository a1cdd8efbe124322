"""Reads the data of `curve_fit`, and turns its model into a function for the residuals."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg

from cgjax.arguments import missing
from cgjax.arguments.columns import Columns, named_columns
from cgjax.core import flat
from cgjax.core.checks import is_traced
from cgjax.core.integers import as_array
from cgjax.core.layout import as_floats
from cgjax.core.trees import is_array, is_numeric
from cgjax.core.vectors import PyTree

# Data are blurred if rounding them to the fit's precision moves them by this share of their range.
BLUR = 1e-3
# The correlations of a computed matrix may differ by this much across its diagonal.
ASYMMETRY = 1e-4


class Data(NamedTuple):
    """`xdata` and `ydata` as arrays, before any has been rounded.

    Attributes:
        x: One array, a table by the names of its columns, or any other pytree.
        is_table: Whether x is such a table.
    """

    x: PyTree
    y: Any
    is_table: bool

    @classmethod
    def of(cls, xdata: Any, ydata: Any) -> "Data":
        columns = named_columns(xdata)
        x = _read_xdata(xdata) if columns is None else columns
        return cls(x, as_numbers("ydata", ydata), columns is not None)

    @property
    def arrays(self) -> list[Any]:
        """The arrays of numbers. A Python number beside them is taken for a setting."""
        return [v for v in jax.tree.leaves((self.x, self.y)) if is_array(v) and is_numeric(v)]

    @property
    def are_double(self) -> bool:
        """Whether SciPy would compute in float64, and no array has chosen a type for JAX."""
        on_host = [v for v in self.arrays if not isinstance(v, jax.Array)]
        if any(v.dtype in (np.float64, np.complex128) or _exceeds_float32(v) for v in on_host):
            return True
        return len(on_host) == len(self.arrays) and all(v.dtype.kind in "iu" for v in on_host)

    def real_type(self) -> Any:
        """The fit's floating type: the widest among the data that JAX's setting allows."""
        floats = [jnp.finfo(v.dtype) for v in self.arrays if jnp.issubdtype(v.dtype, jnp.inexact)]
        is_double = self.are_double or not floats or any(kind.bits == 64 for kind in floats)
        return jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)

    def are_blurred(self) -> bool:
        """Whether the fit's type makes other data of them, as float32 does of Unix times."""
        dtype = self.real_type()

        def is_blurred(values: np.ndarray) -> bool:
            exact = np.stack([values.real, values.imag]).astype(float).reshape(2, -1)
            exact = exact[:, ~np.isnan(exact).any(0)]
            if not exact.size:
                return False
            with np.errstate(over="ignore"):
                moves = abs(exact.astype(dtype) - exact).max(1)
            spread = np.ptp(exact, axis=1)
            return bool((moves > BLUR * np.where(spread > 0, spread, abs(exact[:, 0]))).any())

        # The arrays within a pytree or a table reach the model unrounded.
        on_host = [v for v in (self.x, self.y) if isinstance(v, np.ndarray) and v.size]
        return dtype != np.float64 and any(map(is_blurred, on_host))


class Curve(NamedTuple):
    """The data of a fit.

    Attributes:
        x: Whatever the model takes first.
        y: The values to fit. They are NaN if traced data have turned out to be invalid.
        errors: The standard deviation of each value, or None.
        factor: The Cholesky factor of the values' covariance matrix, or None.
        is_missing: Marks the points to leave out, if any may be. They have finite stand-ins.
    """

    x: PyTree
    y: jax.Array
    errors: jax.Array | None
    factor: jax.Array | None
    is_missing: jax.Array | None = None

    def weighted(self, values: jax.Array) -> jax.Array:
        """The values in units of the data's errors, with zeros for the missing points."""
        if self.is_missing is not None:
            values = jnp.where(self.is_missing, 0, values)
        if self.factor is not None:
            return linalg.solve_triangular(self.factor.astype(values.dtype), values, lower=True)
        return values if self.errors is None else values / self.errors.astype(values.dtype)

    def spread(self) -> Any:
        """The length of the values' variation about their mean, in units of their errors."""
        curve = self._replace(x=None)
        if is_traced(curve):
            curve = jax.lax.stop_gradient(curve)
            return flat.length(curve.weighted(curve.y - curve.y.mean()))
        # NumPy compiles nothing for a new length of data.
        curve = jax.device_get(curve)
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            sizes = abs(np.asarray(curve.weighted(curve.y - curve.y.mean())))
            return np.hypot.reduce(sizes, axis=None)


def read_curve(data: Data, sigma: Any, omits_nan: bool) -> Curve:
    """Check the data. What cannot be checked while it is traced makes the fit NaN instead."""
    dtype = data.real_type()
    with jax.ensure_compile_time_eval():
        x, y = data.x, _as_type(data.y, dtype)
        x = Columns.of(x) if data.is_table else _as_type(x, dtype) if is_array(x) else x
        if not y.size:
            raise ValueError("ydata is empty.")
        sigma = None if sigma is None else _as_type(as_numbers("sigma", sigma), dtype).astype(dtype)
        errors = factor = is_missing = None
        if omits_nan:
            x, y, sigma, is_missing = missing.filled(x, y, sigma, data.is_table)
        finite = 'must be finite. To leave out the points that are NaN, pass nan_policy="omit"'
        # The model may not read every column of a table.
        checks = [
            ("xdata", data.is_table or _is_finite(x), finite),
            ("ydata", _is_finite(y), finite),
        ]
        if is_missing is not None:
            checks.insert(0, ("ydata", ~is_missing.all(), "has no point that is not missing"))
        if sigma is not None:
            if sigma.shape == y.shape or sigma.size == 1:
                errors = sigma if sigma.shape == y.shape else sigma.reshape(())
                is_positive = ((sigma > 0) & (sigma < np.inf)).all()
                checks.append(("sigma", is_positive, "must be positive and finite"))
            elif y.ndim == 1 and sigma.shape == 2 * y.shape:
                factor = jnp.linalg.cholesky(sigma)
                checks.append(("sigma", _is_symmetric(sigma), "must be symmetric, as a matrix"))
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
                y = y + jnp.where(holds, 0, jnp.nan).astype(y.dtype)
                is_missing = None if is_missing is None else is_missing & holds
            elif not holds:
                raise ValueError(f"{name} {demand}.")
    return Curve(x, y, errors, factor, is_missing)


def residuals_of(model: Callable[..., Any]) -> Callable[[PyTree, Curve], jax.Array]:
    """The function (p, curve) ↦ the model's misfit, in units of the data's errors."""

    def residuals(p: PyTree, curve: Curve) -> jax.Array:
        is_named = isinstance(p, dict)
        try:
            values = as_array(model(curve.x, **p) if is_named else model(curve.x, *jnp.unstack(p)))
        except TypeError as error:
            if "argument" in str(error) and not is_named and not _takes(model, 1 + len(p)):
                raise TypeError(
                    f"p0 has {len(p)} value(s), but f takes {inspect.signature(model)}. "
                    "Give one for each parameter after the first."
                ) from error
            raise
        if values.shape not in ((), curve.y.shape):
            raise ValueError(
                f"f(xdata, *p) has shape {values.shape}, but ydata has {curve.y.shape}."
            )
        return curve.weighted(values - curve.y)

    return residuals


def _takes(function: Callable[..., Any], count: int) -> bool:
    """Whether the function takes this many arguments, for all that its signature shows."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)
    return True


def as_numbers(name: str, value: Any) -> Any:
    """A JAX array as it is, and lists or something like a pandas Series as a NumPy array.

    Only an array keeps an integer type. Lists, booleans and dates become float64, as in SciPy.
    """
    try:
        if isinstance(value, jax.Array) or is_traced(value):
            return as_array(value)
        array = np.asarray(value)
        has_type = hasattr(value, "dtype") and array.dtype.kind in "iu"
        return (
            array if has_type or jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, got {value!r}.") from error


def _read_xdata(xdata: Any) -> PyTree:
    """As in SciPy, arrays and lists become one array. Anything else keeps its structure."""
    if isinstance(xdata, (list, tuple)):
        members = [member if is_numeric(member) else _read_xdata(member) for member in xdata]
        if all(map(is_numeric, members)) and len(set(map(np.shape, members))) <= 1:
            on_device = all(isinstance(member, jax.Array) for member in members) and members
            return jnp.asarray(members) if on_device else as_numbers("xdata", members)
    elif is_numeric(xdata) or isinstance(xdata, range) or hasattr(xdata, "__array__"):
        return as_numbers("xdata", xdata)
    if not any(map(_is_series, jax.tree.leaves(xdata))):
        return xdata
    return jax.tree.map(lambda leaf: np.asarray(leaf) if _is_series(leaf) else leaf, xdata)


def _is_series(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not is_array(leaf)


def _as_type(array: Any, dtype: Any) -> jax.Array:
    """A JAX array whose real numbers have this type."""
    if jnp.iscomplexobj(array):
        dtype = np.result_type(dtype, np.complex64)
    with np.errstate(over="ignore"):
        return as_floats(array.astype(dtype))


def _exceeds_float32(array: np.ndarray) -> bool:
    """Whether these are integers that float32 would round."""
    return array.dtype.kind in "iu" and bool(np.any(abs(array.astype(float)) > 2**24))


def _is_symmetric(matrix: jax.Array) -> Any:
    deviations = jnp.sqrt(abs(jnp.diagonal(matrix)))
    allowed = ASYMMETRY * jnp.outer(deviations, deviations)
    return ~(abs(matrix - matrix.T) > allowed).any()


def _is_finite(tree: PyTree) -> Any:
    finite: Any = True
    for leaf in filter(is_numeric, jax.tree.leaves(tree)):
        finite &= (jnp if is_traced(leaf) else np).isfinite(leaf).all()
    return finite
