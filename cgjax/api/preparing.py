"""From a call's arguments to a `Problem`, with the user's functions traced as they are now."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from cgjax import methods
from cgjax.api import callbacks, checking, choices, tracing
from cgjax.api.arguments import Arguments
from cgjax.api.bounds import read_bounds
from cgjax.api.carry import read_carry
from cgjax.api.manifold import read_manifolds
from cgjax.api.options import read_options
from cgjax.api.penalty import read_weights
from cgjax.api.presenting import Presenter
from cgjax.api.running import Prepared
from cgjax.api.tracing import Form, Functions
from cgjax.core import manual_axes
from cgjax.core.layout import Layout
from cgjax.core.problem import Problem
from cgjax.core.result import Result
from cgjax.core.vectors import PyTree
from cgjax.descent.bfgs import BFGS
from cgjax.roots import driver as roots
from cgjax.roots import stages
from cgjax.solver import driver


def solve(prepared: Prepared) -> Result:
    """Solve to the end."""
    result = prepared.run(_solve, (prepared.presenter.of_arrays(),))
    prepared.check(result)
    return prepared.presenter.complete(result, prepared.rest)


def _solve(presenter: Presenter, problem: Problem) -> Result:
    return presenter.arrays((roots if problem.parts is None else driver).solve(problem))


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
    manifold: Any = None,
    l1: Any = None,
    carry: PyTree = None,
    callback: Any = None,
    history: bool = False,
    progress: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Prepared:
    """Check the arguments of `minimize` or, if `field`, of `root`, and assemble the problem."""
    form = _read_form(fun, jac, has_aux, field)
    if fun is None and carry is not None:
        raise ValueError("carry needs fun, which returns the next one, but fun is None.")
    for name, function in (("preconditioner", preconditioner), ("callback", callback)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function or None, got {type(function).__name__}.")
    stops = {"tol": tol, "maxiter": maxiter, "maxfev": maxfev, "max_step": max_step}
    asked = read_options(options, field=field, history=history, progress=progress, **stops)
    x = layout.pack(x0)
    size = sum(block.size for block in x)

    parts = None
    if not (field and method is None):
        memory = memory if asked.memory is None else asked.memory
        parts = choices.choose_parts(
            method, memory, size, cheap_values=not form.joint, wolfe_constants=asked.wolfe_constants
        )
        form = form._replace(method=parts.name)
        if field:
            choices.require_gradient_only(method, "root has only the residual")
        elif fun is None:
            choices.require_gradient_only(method, "fun is None")
            if asked.ftol is not None or asked.settings.relative:
                raise ValueError("options ftol and relative need values of f, but fun is None.")
        for name, asked_for in (("bounds", bounds), ("l1", l1)):
            if asked_for is not None and not methods.needs_value(choices.read_method(method)):
                raise ValueError(
                    f"method={method!r} cannot honour {name}: its search reads slopes only, which "
                    "say nothing of f once the line bends. Leave method out."
                )
        for name, asked_for in (("a preconditioner", preconditioner), ("a manifold", manifold)):
            if parts.projects and asked_for is not None:
                raise ValueError(
                    f"method={method!r} cannot honour {name}, as its projection is "
                    "Euclidean. Choose another method."
                )
        choices.check_preconditioner(parts, preconditioner)
    settings = dataclasses.replace(
        asked.settings,
        history_length=asked.history_length(size),
        callback_reads_values=callback is not None and callbacks.wants_result(callback),
    )
    with checking.resumed():
        manifolds = read_manifolds(manifold, x0, x, layout)
    box = None if bounds is None else read_bounds(bounds, x0, layout, manifolds)
    weights = None if l1 is None else read_weights(l1, x0, layout, manifolds)
    warm_start = None if carry is None else read_carry(carry)

    given = Arguments(args if isinstance(args, tuple) else (args,), layout.rest(x0))
    functions = Functions(fun, jac if callable(jac) else None, preconditioner, callback)
    with checking.resumed():
        trace = tracing.trace(functions, given, x, layout, form, warm_start, manifolds)
    problem = Problem(
        trace.objective,
        manual_axes.vary(x, trace.space.lanes),
        asked.limits(trace.space),
        box,
        trace.callback,
        parts,
        trace.space,
        settings,
        trace.has_value,
        weights,
        manifolds,
    )
    if parts is not None and isinstance(parts.descent, BFGS) and any(trace.space.split_axes):
        raise ValueError('method="BFGS" needs all of x on each device. Pass method="L-BFGS".')
    chosen = choices.read_method(method)
    presenter = dataclasses.replace(trace.presenter, method=form.method or stages.name(problem))
    return Prepared(problem, chosen, presenter, given.rest, trace.errors)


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
