"""From a call's arguments to a `Problem`, traced anew only if it has to be."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax import methods
from cgjax.api import cache, choices, snapshot, tracing
from cgjax.api.bounds import read_bounds
from cgjax.api.options import read_options
from cgjax.api.presenting import Presenter
from cgjax.api.tracing import Form, Inputs
from cgjax.core import manual_axes
from cgjax.core.checks import is_traced
from cgjax.core.layout import Layout, is_number_list
from cgjax.core.problem import Problem
from cgjax.core.result import Result
from cgjax.core.staging import Skeleton, is_array, is_array_or_number, split
from cgjax.core.vectors import PyTree, Vector
from cgjax.engine import driver


@dataclasses.dataclass(frozen=True)
class Prepared:
    """A problem, with the means to run compiled functions of it and to present their outcome."""

    problem: Problem
    entry: cache.Entry
    rest: list[Any]

    @property
    def presenter(self) -> Presenter:
        """The maker of results."""
        return self.entry.traced.presenter

    def run(self, function: Callable[..., Any], static: tuple[Hashable, ...], *arrays: Any) -> Any:
        """`function(*static, problem, *arrays)`, compiled once."""
        try:
            return self.entry.jitted(function, *static)(self.problem, *arrays)
        except ValueError as error:
            if "Reverse-mode differentiation does not work" in str(error):
                raise ValueError(f'{error} Or pass jac="forward", or your own jac.') from error
            if "callbacks do not support JVP" in str(error):
                raise ValueError(f"{error} Or pass the gradient as jac.") from error
            raise

    def solve(self) -> Result:
        """Solve to the end."""
        return self.presenter.complete(self.run(_solve, (self.presenter,)), self.rest)


def _solve(presenter: Presenter, problem: Problem) -> Result:
    return presenter.arrays(driver.solve(problem))


def prepare(
    fun: Any,
    x0: PyTree,
    layout: Layout,
    args: Any,
    *,
    field: bool = False,
    method: Any = None,
    jac: Any = None,
    has_aux: bool = False,
    tol: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    max_step: Any = None,
    memory: Any = None,
    preconditioner: Any = None,
    bounds: Any = None,
    callback: Any = None,
    history: bool = False,
    progress: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Prepared:
    """Check the arguments of `minimize` or, if `field`, of `root`, and assemble the problem."""
    form = _read_form(fun, jac, has_aux, field)
    for name, function in (("preconditioner", preconditioner), ("callback", callback)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function or None, got {type(function).__name__}.")
    stops = {"tol": tol, "maxiter": maxiter, "maxfev": maxfev, "max_step": max_step}
    asked = read_options(options, field=field, history=history, progress=progress, **stops)
    x = layout.pack(x0)
    size = sum(block.size for block in x)

    parts = None
    if not (field and method is None):
        parts = choices.choose_parts(
            method, memory, size, cheap_values=not form.joint, wolfe_constants=asked.wolfe_constants
        )
        if field:
            choices.require_gradient_only(method, "root has only the residual")
        elif fun is None:
            choices.require_gradient_only(method, "fun is None")
            if asked.ftol is not None or asked.settings.relative:
                raise ValueError("options ftol and relative need values of f, but fun is None.")
        if bounds is not None and not methods.needs_value(choices.read_method(method)):
            raise ValueError(
                f"method={method!r} cannot honour bounds: its search reads slopes only, which say "
                "nothing of f once a bound bends the line. Leave method out."
            )
        if parts.projects and preconditioner is not None:
            raise ValueError(
                f"method={method!r} cannot honour a preconditioner, as its projection is "
                "Euclidean. Choose another method."
            )
    settings = dataclasses.replace(
        asked.settings,
        history_length=asked.history_length(size),
        callback_reads_values=callback is not None and tracing.wants_result(callback),
    )
    box = None if bounds is None else read_bounds(bounds, x0, layout)

    rest = layout.rest(x0)
    inputs = Inputs(
        fun, jac if callable(jac) else None, preconditioner, callback, _read_args(args), rest
    )
    entry, data = _traced(inputs, x, layout, form, (parts, settings))
    traced = entry.traced
    objective, staged_callback = traced.bound_to(data)
    problem = Problem(
        objective,
        manual_axes.vary(x, traced.space.lanes),
        asked.limits(traced.space),
        box,
        staged_callback,
        parts,
        traced.space,
        settings,
        traced.has_value,
    )
    return Prepared(problem, entry, rest)


def check_keywords(caller: str, keywords: Mapping[str, Any]) -> None:
    """Refuse what `minimize` would not take."""
    known = [name for name in prepare.__kwdefaults__ or () if name != "field"]
    for name in keywords:
        if name not in known:
            raise TypeError(f"{caller}() has no argument {name!r}. It takes: {', '.join(known)}.")


def _read_form(fun: Any, jac: Any, has_aux: bool, field: bool) -> Form:
    forward = isinstance(jac, str) and jac == "forward"
    if not (jac is None or isinstance(jac, bool) or forward or callable(jac)):
        raise ValueError(
            f'jac must be None, True, "forward" or a function, got {jac!r}. '
            "Leave it out for exact gradients by reverse mode."
        )
    if fun is None and not callable(jac):
        raise TypeError("fun may be None only in minimize, with the gradient function as jac.")
    if fun is None and has_aux:
        raise ValueError("has_aux=True needs fun, which returns aux, but fun is None.")
    if fun is not None and not callable(fun):
        raise TypeError(f"fun must be a function, got {type(fun).__name__}. Pass f, not f(x0).")
    return Form(field, jac is True, forward, bool(has_aux))


def _traced(
    inputs: Inputs, x: Vector, layout: Layout, form: Form, variant: Hashable
) -> tuple[cache.Entry, list[Any]]:
    """The cache's entry for these inputs, made if need be, and the arrays to call it with.

    Python numbers are traced, so that new values compile nothing. If the functions need them as
    they are, for a shape or an `if`, they become part of the key.
    """
    ways = [split(inputs, _is_safe_to_trace)]
    if not all(map(is_array, ways[0][0])):
        ways.append(split(inputs, is_array))
    owners = [leaf for leaf in ways[0][1].others if leaf is not None]
    before = snapshot.take(owners)
    config: Any = jax.config
    context = layout, form, variant, config.jax_enable_x64, config.jax_default_matmul_precision

    def key(data: list[Any], skeleton: Skeleton) -> Any:
        types = tuple(type(v) if not is_array(v) else jax.typeof(v) for v in (*x, *data))
        return context, skeleton.treedef, tuple(map(snapshot.token, skeleton.others)), types

    for data, skeleton in ways:
        if (entry := cache.find(key(data, skeleton), before)) is not None:
            return entry, _on_device(data)
    for data, skeleton in ways:
        try:
            arrays = _on_device(data)
            traced = tracing.trace(skeleton, arrays, x, layout, form)
            break
        except Exception:
            if skeleton is ways[-1][1]:
                raise
    entry = cache.Entry(traced, snapshot.steady(before, snapshot.take(owners)))
    if not is_traced(traced.objective, traced.callback):  # closed-over tracers die with their trace
        cache.keep(key(data, skeleton), entry, owners)
    return entry, arrays


def _is_safe_to_trace(leaf: Any) -> bool:
    """Traced, an integer has 32 bits, so arithmetic on a large one would silently overflow."""
    return is_array_or_number(leaf) and not (type(leaf) is int and abs(leaf) > 100)


def _read_args(args: Any) -> tuple[Any, ...]:
    """A tuple, in which long lists of data have become arrays rather than thousands of leaves."""

    def as_array(node: Any) -> Any:
        numbers = jax.tree.leaves(node) if is_number_list(node) else ()
        is_data = len(numbers) > 32 and any(isinstance(number, float) for number in numbers)
        return np.asarray(node) if is_data else node

    args = args if isinstance(args, tuple) else (args,)
    return tuple(as_array(arg) for arg in args)


def _on_device(data: list[Any]) -> list[Any]:
    return [v if isinstance(v, jax.Array) else jnp.asarray(v) for v in data]
