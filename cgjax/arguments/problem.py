"""From the arguments of a call to a problem, with the user's functions traced as they are now.

These functions take the keywords of their entry point as a mapping, in which any may be missing.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from cgjax.arguments import constraints as constraints_argument
from cgjax.arguments import method as method_argument
from cgjax.arguments.bounds import as_in_fits, read_bounds
from cgjax.arguments.carry import read_carry
from cgjax.arguments.functions import Functions, check_function, real_size
from cgjax.arguments.manifold import read_manifolds
from cgjax.arguments.options import MINIMIZE_KEYS, ROOT_KEYS, Options, read_options
from cgjax.arguments.preconditioner import advice, asks_for_sparse, with_sparse
from cgjax.arguments.prefixes import read_weights
from cgjax.core import manual_axes
from cgjax.core.checks import check_range
from cgjax.core.constraints import Dual, Feasibility
from cgjax.core.layout import Layout
from cgjax.core.presenter import Presenter
from cgjax.core.problem import ModelWork, Outcome, Problem, RootOutcome, RootProblem, Settings
from cgjax.core.vectors import PyTree, Vector
from cgjax.descent.bfgs import BFGS
from cgjax.fitting.cost import LOSSES, Cost
from cgjax.fitting.models import DenseGaussNewton
from cgjax.minimization.algorithm import Algorithm, AlongLines, InRegion
from cgjax.minimization.newton import NewtonCG
from cgjax.roots import stages
from cgjax.staging import callbacks, checking
from cgjax.staging.args import Arguments
from cgjax.staging.running import P, Prepared, is_outermost

COUNT = jax.ShapeDtypeStruct((), np.int32)


def prepare_minimum(
    fun: Any, x0: PyTree, layout: Layout, args: Any, keywords: Mapping[str, Any]
) -> Prepared[Problem]:
    """Check the arguments of `minimize`, and assemble its problem."""
    functions, x = _read_functions(fun, x0, layout, args, keywords), layout.pack(x0)
    size, options = sum(block.size for block in x), read_options(keywords, MINIMIZE_KEYS)
    if functions.forward:
        method_argument.check_dense_size('jac="forward"', real_size(x))
    algorithm = method_argument.choose_algorithm(
        keywords.get("method"),
        options.memory,
        size,
        wolfe_constants=options.wolfe_constants,
        is_sparse=asks_for_sparse(keywords),
    )
    if statements := constraints_argument.read_statements(keywords.get("constraints")):
        constraints_argument.check_combination(fun, keywords)
    if (multipliers := keywords.get("multipliers")) is not None and not statements:
        raise ValueError("multipliers belong to constraints, but there are none.")
    if fun is None:
        method_argument.require_gradient_only(keywords.get("method"), "fun is None")
        if options.ftol is not None or options.settings.relative:
            raise ValueError("options ftol and relative need values of f, but fun is None.")
    method_argument.check_combination(algorithm, keywords)
    _check_covariance(keywords, x, 0)

    settings, bounds, l1 = _settings(options, size, keywords), *map(keywords.get, ("bounds", "l1"))
    with checking.resumed():
        manifolds = functions.manifolds = read_manifolds(keywords.get("manifold"), x0, x, layout)
    box = None if bounds is None else read_bounds(bounds, x0, layout, manifolds)
    weights = None if l1 is None else read_weights(l1, x0, layout, manifolds)
    with checking.resumed():
        objective, space, has_value = functions.objective(x)
    is_bfgs = isinstance(algorithm, AlongLines) and isinstance(algorithm.descent, BFGS)
    if is_bfgs and any(space.split_axes):
        raise ValueError('method="BFGS" needs all of x on each device. Pass method="L-BFGS".')

    second_order = isinstance(algorithm, InRegion) or settings.covariance
    second_order &= objective.hessp is None
    if second_order and functions.calls_python:
        raise TypeError(
            "JAX cannot differentiate jac, which runs in Python. For Newton-CG or a covariance, "
            'pass hessp too, with method="Newton-CG".'
        )
    settings = dataclasses.replace(settings, second_order=second_order)
    x, limits = manual_axes.vary(x, space.separate_axes), options.limits(space)
    problem = Problem(
        x, limits, box, None, space, settings, objective, has_value, weights, manifolds
    )
    if statements:
        with checking.resumed():
            constraints = functions.constraints(statements, x, space)
        if constraints is not None and multipliers is not None:
            first = constraints_argument.read_multipliers(multipliers, functions.rows, space)
            constraints = dataclasses.replace(constraints, first_multipliers=first)
        problem = dataclasses.replace(problem, constraints=constraints)
    if asks_for_sparse(keywords):
        problem = with_sparse(problem, functions, keywords)
        if isinstance(algorithm, InRegion) and problem.constraints is not None:
            algorithm = dataclasses.replace(algorithm, model=NewtonCG(bends=True))
    return _prepared_minimum(problem, algorithm, functions, keywords)


def prepare_fit(
    fun: Any, x0: PyTree, layout: Layout, args: Any, keywords: Mapping[str, Any]
) -> Prepared[Problem]:
    """Check the arguments of `least_squares`, and assemble its problem."""
    jac, loss, f_scale, bounds = map(keywords.get, ("jac", "loss", "f_scale", "bounds"))
    if not (jac is None or (isinstance(jac, str) and jac == "forward")):
        raise ValueError(
            f'jac must be None or "forward" in a fit, got {jac!r}. JAX finds the exact Jacobian; '
            "one of your own can serve as a jax.custom_jvp rule of fun."
        )
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(LOSSES)}; got {loss!r}.")
    check_range("f_scale", f_scale, 0)
    functions, x = _read_functions(fun, x0, layout, args, keywords), layout.pack(x0)
    size, options = sum(block.size for block in x), read_options(keywords, ())
    box = None if bounds is None else read_bounds(as_in_fits(bounds, x0), x0, layout)
    with checking.resumed():
        objective, space, residuals = functions.cost(x, loss, f_scale)
    _check_covariance(keywords, x, residuals)
    if (omitted := keywords.get("omitted")) is not None:
        objective = dataclasses.replace(objective, value=objective.value.without_rows(omitted))  # type: ignore[union-attr]
    algorithm = method_argument.choose_for_fit(real_size(x), residuals, keywords)
    if not isinstance(algorithm.model, DenseGaussNewton):  # Forward mode would take n products.
        objective = dataclasses.replace(objective, retries_forward=False)
    x, settings = manual_axes.vary(x, space.separate_axes), _settings(options, size, keywords)
    problem = Problem(x, options.limits(space), box, None, space, settings, objective)
    if asks_for_sparse(keywords):
        problem = with_sparse(problem, functions, keywords)
    return _prepared_minimum(problem, algorithm, functions, keywords)


def prepare_root(
    fun: Any, x0: PyTree, layout: Layout, args: Any, keywords: Mapping[str, Any]
) -> Prepared[RootProblem]:
    """Check the arguments of `root`, and assemble its problem."""
    check_function("preconditioner", keywords.get("preconditioner"))
    functions, x = _read_functions(fun, x0, layout, args, keywords), layout.pack(x0)
    size, options = sum(block.size for block in x), read_options(keywords, ROOT_KEYS)
    algorithm, method, bounds = None, keywords.get("method"), keywords.get("bounds")
    if method is not None:
        algorithm = method_argument.choose_algorithm(method, None, size)
        method_argument.require_gradient_only(method, "root has only the residual")

    settings = _settings(options, size, keywords)
    box = None if bounds is None else read_bounds(bounds, x0, layout)
    with checking.resumed():
        residual, space = functions.residual(x)
    x = manual_axes.vary(x, space.separate_axes)
    problem = RootProblem(x, options.limits(space), box, None, space, settings, residual)
    name = stages.name(problem) if algorithm is None else algorithm.name
    shown = RootOutcome._make((x, x, functions.aux_types, *[COUNT] * 3, None, algorithm and COUNT))
    return _prepared(problem, algorithm, name, functions, keywords, shown)


def _read_functions(
    fun: Any, x0: PyTree, layout: Layout, args: Any, keywords: Mapping[str, Any]
) -> Functions:
    jac, preconditioner, carry = map(keywords.get, ("jac", "preconditioner", "carry"))
    check_function("callback", keywords.get("callback"))
    given = Arguments(args if isinstance(args, tuple) else (args,), layout.rest(x0))
    has_aux, carry = bool(keywords.get("has_aux")), None if carry is None else read_carry(carry)
    return Functions(
        fun=fun,
        jac=jac,
        preconditioner=None if asks_for_sparse(keywords) else preconditioner,
        has_aux=has_aux,
        given=given,
        layout=layout,
        carry=carry,
        hessp=keywords.get("hessp"),
        is_stepped=_is_stepped(keywords),
    )


def _check_covariance(keywords: Mapping[str, Any], x: Vector, residuals: int) -> None:
    if not keywords.get("covariance"):
        return
    for name in ("manifold", "l1"):
        if keywords.get(name) is not None:
            raise ValueError(f"covariance=True cannot be combined with {name}.")
    if any(map(np.iscomplexobj, x)):
        raise TypeError("covariance=True needs real unknowns. Solve for the two parts of each.")
    method_argument.check_dense_size("The covariance", real_size(x), residuals)


def _is_stepped(keywords: Mapping[str, Any]) -> bool:
    return not keywords.get("many_starts") and is_outermost()


def _settings(options: Options, size: int, keywords: Mapping[str, Any]) -> Settings:
    callback = keywords.get("callback")
    return dataclasses.replace(
        options.settings,
        stepped=_is_stepped(keywords),
        covariance=bool(keywords.get("covariance")),
        history_length=options.history_length(size),
        callback_reads_values=callback is not None and callbacks.wants_result(callback),
    )


def _prepared_minimum(
    problem: Problem, algorithm: Algorithm, functions: Functions, keywords: Mapping[str, Any]
) -> Prepared[Problem]:
    x, value = problem.x0, jax.ShapeDtypeStruct((), problem.space.dtype)
    work = ModelWork._make((COUNT, COUNT)) if isinstance(algorithm, InRegion) else None
    restarts = COUNT if isinstance(algorithm, AlongLines) else None
    shown = Outcome._make(
        (x, value, x, functions.aux_types, *[COUNT] * 4, None, work, None, restarts)
    )
    if problem.constraints is not None:
        rows = jax.ShapeDtypeStruct(problem.constraints.lower.shape, problem.space.dtype)
        fields = Dual._make((rows, rows)), rows, rows, value, jax.ShapeDtypeStruct((), bool)
        shown = shown._replace(feasibility=Feasibility._make(fields))
    return _prepared(problem, algorithm, algorithm.name, functions, keywords, shown)


def _prepared(
    problem: P,
    algorithm: Algorithm | None,
    name: str,
    functions: Functions,
    keywords: Mapping[str, Any],
    shown: Outcome | RootOutcome,
) -> Prepared[P]:
    """The problem with its callback, which is traced on an outcome with the types of `shown`."""
    is_fit = isinstance(problem, Problem) and isinstance(problem.objective.value, Cost)
    rows, treedef = jax.tree.flatten(functions.rows)
    shapes, errors = tuple(leaf.shape for leaf in rows), callbacks.Errors()
    presenter = Presenter(
        layout=functions.layout,
        aux=functions.aux,
        method=name,
        is_fit=is_fit,
        rows_shapes=shapes,
        rows_treedef=treedef if rows else None,
        evidence=_evidence(problem),
        unpadded_shape=functions.unpadded_shape,
        advice=advice(problem, keywords) if isinstance(problem, Problem) else "",
    )
    rest, separate_axes = functions.given.rest, problem.space.separate_axes
    if (callback := keywords.get("callback")) is not None:
        if problem.settings.stepped:
            callback = callbacks.in_python(callback, presenter, rest)
        else:
            if separate_axes:
                shown = jax.eval_shape(lambda seen: manual_axes.vary(seen, separate_axes), shown)
            with checking.resumed():
                callback = callbacks.trace(callback, presenter, rest, shown, errors)
        problem = dataclasses.replace(problem, callback=callback)
    return Prepared(problem, algorithm, presenter, rest, errors)


def _evidence(problem: Problem | RootProblem) -> str:
    """What a success on this problem has shown."""
    is_root = isinstance(problem, RootProblem) or problem.is_root
    subject = "The residual" if is_root else "The gradient"
    if problem.limits.tol is not None:
        shown = f"{subject} meets tol."
    elif isinstance(problem, Problem) and problem.has_value:
        shown = "x is stationary, and nothing nearby is clearly lower."
    else:
        shown = f"{subject} is down to rounding."
    is_constrained = isinstance(problem, Problem) and problem.constraints is not None
    return f"The constraints hold. {shown}" if is_constrained else shown
