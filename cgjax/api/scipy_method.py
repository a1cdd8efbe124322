"""`scipy_method`, which lets `scipy.optimize.minimize` run cgjax."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api.minimize import minimize
from cgjax.api.on_host import on_host
from cgjax.arguments.options import MINIMIZE_KEYS, check_keys
from cgjax.arguments.scipy_functions import NeedsFloat32, SciPyFunctions
from cgjax.core.result import Result
from cgjax.staging import float64
from cgjax.staging.callbacks import wants_result

# SciPy has no arguments by these names, except `tol`, which it too passes on among the options.
KEYWORDS = (
    "method",
    "tol",
    "max_step",
    "memory",
    "preconditioner",
    "manifold",
    "l1",
    "history",
    "progress",
)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Run `cgjax.minimize` as the `method` of `scipy.optimize.minimize`.

    Write `scipy.optimize.minimize(fun, x0, method=cgjax.scipy_method, options={"method": "CG"})`.
    It also serves `basinhopping`, `shgo`, `dual_annealing` and other code that passes `method` on.
    SciPy calls it with the arguments below. The first solve compiles, and later ones reuse that.

    The solve has the precision of `x0`, which is float64 unless it is a float32 array, whatever
    JAX's setting is.

    Args:
        fun: `fun(x, *args)` returns a real scalar. JAX code is compiled, so a side effect such as
            counting calls does not happen at each evaluation. So is plain arithmetic, if there is
            no `jac`. Any other function is called in Python, as SciPy would. One call at `x0` tells
            them apart.
        x0: The start, an array of one dimension.
        args: Further arguments for `fun`, `jac` and `hessp`.
        jac: The gradient `jac(x, *args)`, in JAX or NumPy, or True if `fun` returns
            `(value, gradient)`. None lets JAX differentiate a `fun` that is compiled, and takes
            central differences of any other. SciPy passes None for "2-point", "3-point" and "cs".
        hess: Must be None, as no method takes a whole Hessian.
        hessp: `hessp(x, v, *args)`, in JAX or NumPy. It makes "Newton-CG" the default method, which
            needs it only if JAX cannot differentiate the gradient.
        bounds: A `scipy.optimize.Bounds`, or one `(min, max)` pair for each unknown.
        constraints: As in `cgjax.minimize`. JAX must be able to trace their functions.
        callback: Plain Python, called after each step as `callback(x)` or, by that name,
            `callback(intermediate_result)` with an `OptimizeResult`. As in SciPy, it stops the
            solve by raising `StopIteration`, and what it returns is ignored.
        **options: The keys that the `options` of `cgjax.minimize` takes, and its arguments
            `method`, `tol`, `max_step`, `memory`, `preconditioner`, `manifold`, `l1`, `history` and
            `progress`. `return_all` adds the start and the iterates to the result, as `allvecs`.
            Any other key is an error, unless its value is None.

    Returns:
        A `scipy.optimize.OptimizeResult` with `message` and the fields of `Result` that are not
            None, as NumPy arrays and Python numbers. `status` is a `Status` code. With
            constraints, `maxcv` is SciPy's name for `constr_violation`.
    """
    # An argument that a later SciPy adds will arrive here, as None if the user has not given it.
    options = {key: value for key, value in options.items() if value is not None}
    check_keys(options, (*KEYWORDS, *MINIMIZE_KEYS, "return_all"))
    if hess is not None:
        raise ValueError(
            "cgjax has no method that takes hess. Pass hessp(x, v, *args), or leave both out and "
            'pass options={"method": "Newton-CG"} to let JAX compute products with the Hessian.'
        )
    host = _Host.of(x0, bounds)
    path = [host.point(host.x0)] if options.pop("return_all", False) else None
    keywords = {key: options.pop(key) for key in KEYWORDS if key in options}
    keywords |= {"options": options, "callback": _watcher(callback, path, host)}
    if hessp is not None:
        keywords.setdefault("method", "Newton-CG")
    if constraints:
        keywords["constraints"] = constraints

    fun, jac = _without_memo(fun, jac)
    args = args if isinstance(args, tuple) else (args,)
    functions = SciPyFunctions(fun, jac, hessp, args, x0=host.point(host.x0), inside=host.point)
    converted = host.result(_solve_in_precision_of_start(functions, keywords, host))
    if path is not None:
        converted.allvecs = path
    return converted


# `shgo` takes its method for a string, and looks up `method.lower()` to see which arguments to pass
# on. Under this name, which is SciPy's for a callable method, it passes all of them.
scipy_method.lower = lambda: "_custom"  # type: ignore[attr-defined]


@dataclasses.dataclass(frozen=True)
class _Host:
    """SciPy's side of a solve, which sees NumPy arrays with the dtype of its start."""

    x0: np.ndarray
    box: tuple[np.ndarray, np.ndarray] | None

    @classmethod
    def of(cls, x0: Any, bounds: Any) -> "_Host":
        x0 = np.atleast_1d(np.asarray(x0))
        x0 = x0 if jnp.issubdtype(x0.dtype, jnp.inexact) else x0.astype(float)
        return cls(x0, None if bounds is None else _lower_and_upper(bounds, x0.size))

    def bounds_for_jax(self) -> tuple[np.ndarray, ...]:
        """The bounds in the solve's precision, where one that is too large becomes infinite."""
        dtype = jnp.finfo(jax.dtypes.canonicalize_dtype(self.x0.dtype)).dtype
        with np.errstate(over="ignore"):
            return tuple(side.astype(dtype) for side in self.box or ())

    def point(self, x: Any) -> np.ndarray:
        """A copy of x. It is clipped, as a bound that was rounded to float32 may lie outside."""
        x = np.asarray(x)
        return (x if self.box is None else np.clip(x, *self.box)).astype(self.x0.dtype)

    def result(self, result: Result) -> Any:
        """The result as SciPy's type. `basinhopping` adds up any count that it has, even None."""
        from scipy.optimize import OptimizeResult

        fields = {
            name: value if isinstance(value, str) else jax.tree.map(np.array, value)
            for name, value in result.items()
            if value is not None
        }
        for name, value in fields.items():
            if isinstance(value, np.ndarray) and value.ndim == 0:
                fields[name] = value.item()
        if "constr_violation" in fields:
            fields["maxcv"] = fields["constr_violation"]
        return OptimizeResult(
            fields, x=self.point(result.x), jac=np.array(result.jac, self.x0.dtype)
        )


def _solve_in_precision_of_start(
    functions: SciPyFunctions, keywords: dict[str, Any], host: _Host
) -> Result:
    if jnp.finfo(host.x0.dtype).bits == 64:
        try:
            with float64.scope():
                return _solve(functions, keywords, host)
        except NeedsFloat32 as error:
            # The warning points at the caller of SciPy's `minimize`.
            float64.warn_of_float32(error.args[0], error.args[1], stacklevel=4)
    return _solve(functions, keywords, host)


def _solve(functions: SciPyFunctions, keywords: dict[str, Any], host: _Host) -> Result:
    chosen, calls = functions.choose()
    options = {
        key: max(value // calls, 1) if key in ("maxfev", "maxfun") and calls > 1 else value
        for key, value in keywords["options"].items()
    }
    # JAX may reuse its conversion of an array that it has seen, under either precision.
    keywords = keywords | chosen | {"bounds": host.bounds_for_jax() or None, "options": options}
    result = minimize(x0=host.x0.copy(), args=functions.args, **keywords)
    return dataclasses.replace(result, nfev=np.int64(result.nfev) * calls)  # type: ignore[arg-type]


def _without_memo(fun: Any, jac: Any) -> tuple[Any, Any]:
    """Undo what SciPy does for `jac=True`.

    It wraps `fun` in an object that remembers the last x, which JAX cannot trace, and passes a
    method of that object as `jac`. `shgo` wraps both again, to bind `args`.
    """
    bound: tuple[Any, ...] = ()
    memo, derivative = fun, jac
    if type(fun).__name__ == type(jac).__name__ == "_FunctionWrapper":
        memo, derivative, bound = fun.f, jac.f, tuple(fun.args)
    if type(memo).__name__ == "MemoizeJac" and derivative == memo.derivative:
        return lambda x, *args: memo.fun(x, *bound, *args), True
    return fun, jac


def _lower_and_upper(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Read SciPy's two forms. `minimize` has a third, with which two pairs could be confused."""
    try:
        if hasattr(bounds, "lb"):
            sides = bounds.lb, bounds.ub
        else:
            pairs = [
                (-np.inf if low is None else low, np.inf if high is None else high)
                for low, high in bounds
            ]
            sides = [low for low, _ in pairs], [high for _, high in pairs]
        lower, upper = (np.broadcast_to(np.ravel(side).astype(float), size) for side in sides)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds or one (min, max) pair for each of the "
            f"{size} unknowns; got {bounds!r}."
        ) from error
    return lower, upper


def _watcher(callback: Any, path: list[np.ndarray] | None, host: _Host) -> Any:
    """A callback for `minimize` that adds each iterate to `path` and shows it to `callback`."""
    if callback is None and path is None:
        return None
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, got {type(callback).__name__}.")

    def record(x: Any) -> None:
        if path is not None:
            path.append(host.point(x))

    def show_point(x: Any) -> None:
        record(x)
        if callback is not None:
            callback(host.point(x))

    def show_result(intermediate_result: Result) -> None:
        record(intermediate_result.x)
        callback(intermediate_result=host.result(intermediate_result))

    return on_host(show_result if wants_result(callback) else show_point)
