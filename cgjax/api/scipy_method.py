"""`scipy_method`, which lets `scipy.optimize.minimize` run cgjax."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api.minimize import minimize
from cgjax.api.on_host import on_host
from cgjax.arguments.options import MINIMIZE_KEYS, check_keys
from cgjax.core.checks import refuse_derivatives
from cgjax.core.result import Result
from cgjax.staging import args as staged_args
from cgjax.staging import float64
from cgjax.staging.callbacks import Errors, wants_result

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
_NO_DERIVATIVE = "JAX cannot differentiate {}, which runs in Python. For Newton-CG, pass hessp too."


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
        fun: `fun(x, *args)` returns a real scalar. If JAX can trace it, it is compiled, so a side
            effect such as counting calls does not happen at each evaluation. Otherwise, as with a
            function in plain NumPy, the solve calls it in Python, and needs `jac`.
        x0: The start, an array of one dimension.
        args: Further arguments for `fun`, `jac` and `hessp`.
        jac: The gradient `jac(x, *args)`, in JAX or NumPy, or True if `fun` returns
            `(value, gradient)`. None lets JAX differentiate `fun`. SciPy passes None in place of
            "2-point", "3-point" and "cs", so these give exact gradients too.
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
    functions = {"fun": fun, "jac": jac, "hessp": hessp}
    args = args if isinstance(args, tuple) else (args,)
    converted = host.result(_solve_in_precision_of_start(functions, args, keywords, host))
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
    errors: Errors = dataclasses.field(default_factory=Errors)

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

    def calling(self, name: str, function: Any, args: tuple[Any, ...], joint: bool) -> Any:
        """A function that JAX can trace, and that calls the user's `function` in Python.

        `name` is "fun", "jac" or "hessp". With `joint`, "fun" also returns the gradient.
        """
        shapes = [(), self.x0.shape][: 1 + joint] if name == "fun" else [self.x0.shape]
        dtype = jax.dtypes.canonicalize_dtype(self.x0.dtype)
        types = [jax.ShapeDtypeStruct(s, dtype if s else jnp.finfo(dtype).dtype) for s in shapes]

        def run(x: Any, *vectors: Any) -> list[np.ndarray]:
            if not self.errors.caught:
                try:
                    copies = (np.array(v, self.x0.dtype) for v in vectors)
                    return _as_types(name, function(self.point(x), *copies, *args), types)
                except BaseException as error:
                    self.errors.caught.append(error)
            # An exception cannot pass through compiled code, so it waits until NaN ends the solve.
            return [np.full(kind.shape, np.nan, kind.dtype) for kind in types]

        def call(*inputs: Any) -> Any:
            given = refuse_derivatives(inputs[: _vector_count(name)], _NO_DERIVATIVE.format(name))
            outputs = float64.call_on_host(run, types, *given)
            return outputs if len(outputs) > 1 else outputs[0]

        return call


class _NeedsFloat32(Exception):
    """JAX can trace a function in float32 only, as one whose loop carries a float32 array."""


def _solve_in_precision_of_start(
    functions: dict[str, Any], args: tuple[Any, ...], keywords: dict[str, Any], host: _Host
) -> Result:
    if jnp.finfo(host.x0.dtype).bits == 64:
        try:
            with float64.scope():
                return _solve(functions, args, keywords, host)
        except _NeedsFloat32 as error:
            # The warning points at the caller of SciPy's `minimize`.
            float64.warn_of_float32(error.args[0], error.args[1], stacklevel=4)
    return _solve(functions, args, keywords, host)


def _solve(
    functions: dict[str, Any], args: tuple[Any, ...], keywords: dict[str, Any], host: _Host
) -> Result:
    """Minimise, and call in Python those of the functions that JAX cannot trace."""
    # JAX may reuse its conversion of an array that it has seen, under either precision.
    x0, bounds = host.x0.copy(), host.bounds_for_jax() or None
    solve = functools.partial(minimize, x0=x0, args=args, bounds=bounds, **keywords)
    try:
        return solve(**functions)
    except Exception:
        # NumPy code fails on a tracer in many ways, so the type of the error does not tell.
        failures = {
            name: error
            for name, function in functions.items()
            if callable(function) and (error := _tracing_error(name, function, host.x0, args))
        }
        if not failures:
            raise
    if float64.is_widened():
        for name, failure in failures.items():
            with jax.enable_x64(False):
                if not _tracing_error(name, functions[name], host.x0, args):
                    raise _NeedsFloat32(name, failure)
    if not functions["jac"] and "fun" in failures:
        functions["fun"](
            host.point(host.x0), *args
        )  # If it has a bug, this raises the plain error.
        raise TypeError(
            "JAX cannot trace fun, so it cannot differentiate it, and cgjax takes no finite "
            "differences. Write fun with jax.numpy, or pass its gradient as jac."
        ) from failures["fun"]
    joint = functions["jac"] is True
    wrapped = {name: host.calling(name, functions[name], args, joint) for name in failures}
    result = jax.block_until_ready(solve(**functions | wrapped))
    host.errors.raise_first()
    return result


def _vector_count(name: str) -> int:
    """How many vectors a function takes before `args`: x and, for `hessp`, also v."""
    return 2 if name == "hessp" else 1


def _tracing_error(name: str, function: Any, x0: Any, args: tuple[Any, ...]) -> Exception | None:
    def call(given: staged_args.Arguments, *vectors: Any) -> None:
        function(*vectors, *given.args)

    try:
        staged_args.trace(call, staged_args.Arguments(args, []), *[x0.copy()] * _vector_count(name))
    except Exception as error:
        return error
    return None


def _as_types(name: str, returned: Any, types: list[Any]) -> list[np.ndarray]:
    """What a function returned in Python, as arrays of the types that the solve expects."""
    parts = returned if len(types) > 1 else [returned]
    if not isinstance(parts, (tuple, list)) or len(parts) != len(types):
        raise TypeError(f"With jac=True, fun must return (value, gradient), got {returned!r}.")
    arrays = []
    for part, kind in zip(parts, types, strict=True):
        array = np.asarray(part)
        if array.size != kind.size or not np.can_cast(array.dtype, kind.dtype, "same_kind"):
            wanted = f"a vector of {kind.size} numbers" if kind.shape else "a real scalar"
            raise ValueError(f"{name} returned {part!r} in place of {wanted}.")
        with np.errstate(over="ignore"):
            arrays.append(array.astype(kind.dtype).reshape(kind.shape))
    return arrays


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
