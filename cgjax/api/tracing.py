"""Traces the user's functions, as they are now, into an `Objective`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api import arguments, callbacks, lifting
from cgjax.api.arguments import Arguments
from cgjax.api.carry import Carry
from cgjax.api.explaining import differentiating, explained
from cgjax.api.functions import Traced
from cgjax.api.presenting import Presenter
from cgjax.core import manual_axes
from cgjax.core.layout import Layout, as_floats, is_numeric
from cgjax.core.objective import Evaluation, Objective, conjugate
from cgjax.core.problem import Outcome
from cgjax.core.space import Space
from cgjax.core.staging import is_array_or_number, split
from cgjax.core.vectors import PyTree, Scalar, Vector
from cgjax.geometry.product import Product

# How a plain call reads a function that the solve differentiates.
PLAIN = lifting.Lift(arrays=True, numbers=True, callbacks=True)


class Functions(NamedTuple):
    """The user's functions, or None where there is none."""

    fun: Any
    jac: Any
    preconditioner: Any
    callback: Any


class Form(NamedTuple):
    """How to read what `fun` returns."""

    field: bool
    joint: bool  # the gradient comes with the value
    forward: bool
    has_aux: bool
    method: str = ""  # for `Result.method`


@dataclasses.dataclass(frozen=True)
class Trace:
    """What tracing has found. Each function of the objective is a `Traced`."""

    objective: Objective
    callback: Traced | None
    errors: callbacks.Errors
    space: Space
    has_value: bool
    presenter: Presenter


def trace(
    functions: Functions,
    given: Arguments,
    x: Vector,
    layout: Layout,
    form: Form,
    carry: Carry | None = None,
    manifolds: Product | None = None,
) -> Trace:
    """Trace each of the user's functions."""
    aux_skeleton = split((None, None), is_array_or_number)[1]
    first = () if carry is None else carry.arrays

    def staged(function: Callable[..., Any], *inputs: Vector) -> Traced:
        return arguments.trace(function, given, first, *inputs).without_references()

    def call(name: str, given: Arguments, warm: Vector, x: Vector, *more: Any) -> Any:
        more += () if carry is None else (carry.treedef.unflatten(warm),)
        with explained(name, given.args, carry is not None):
            return getattr(functions, name)(layout.unpack(x, given.rest), *more, *given.args)

    def with_aux(returned: Any, warm: Vector) -> tuple[Any, list[Any]]:
        nonlocal aux_skeleton
        aux = kept = None
        if carry is not None:
            returned, new, aux = carry.unpack(returned, form.has_aux)
            kept = carry.successor(warm, new, scalar_loss(returned))
        elif form.has_aux:
            returned, aux = _pair(returned, "has_aux=True", "(value, aux)")
        arrays, aux_skeleton = split((aux, kept), is_array_or_number)
        return returned, [jnp.asarray(a, jnp.result_type(a)) for a in arrays]

    def value(given: Arguments, warm: Vector, x: Vector) -> tuple[Scalar, list[Any]]:
        loss, aux = with_aux(call("fun", given, warm, x), warm)
        return scalar_loss(loss), aux

    def joint(given: Arguments, warm: Vector, x: Vector) -> Evaluation:
        if form.field:
            residual, aux = with_aux(call("fun", given, warm, x), warm)
            return Evaluation(None, layout.pack_checked(residual, "The residual from fun"), aux)
        if form.joint:
            returned, gradient = _pair(call("fun", given, warm, x), "jac=True", "(value, gradient)")
            loss, aux = with_aux(returned, warm)
            g = layout.pack_checked(gradient, "The gradient from fun (jac=True)")
            return Evaluation(scalar_loss(loss), conjugate(g), aux)
        g = layout.pack_checked(call("jac", given, warm, x), "The gradient from jac")
        return Evaluation(None, conjugate(g), [])

    def differentiated(given: Arguments, warm: Vector, x: Vector) -> Evaluation:
        return Objective(lambda x: value(given, warm, x), forward=form.forward).evaluate(x)

    def with_gradient(warm: Vector, x: Vector) -> Evaluation:
        return Objective(traced_value, forward=form.forward, carry=warm).evaluate(x)

    def precondition(given: Arguments, warm: Vector, x: Vector, g: Vector) -> Vector:
        g = g if manifolds is None else manifolds.embed(x, g)
        z = call("preconditioner", given, warm, x, layout.unpack(g))
        z = layout.pack_checked(z, "The result of preconditioner")
        return z if manifolds is None else manifolds.coordinates(x, z)

    traced_value = traced_joint = loss_type = None
    if functions.fun is not None and not (form.field or form.joint):
        traced_value = staged(value, x)
        loss_type, aux_types = traced_value.jaxpr.out_avals[0], traced_value.output[1]
    if form.field or form.joint or functions.jac is not None:
        traced_joint = staged(joint, x)
        if traced_value is None:
            loss_type = traced_joint.jaxpr.out_avals[0] if form.joint else None
            aux_types = traced_joint.output.aux
    if loss_type is not None:
        lanes = manual_axes.varying_type(loss_type)
    else:
        assert traced_joint is not None
        g_types = traced_joint.jaxpr.out_avals[: len(x)]
        lanes = frozenset().union(*map(manual_axes.varying_type, g_types))
        lanes -= manual_axes.communicating(traced_joint.jaxpr.jaxpr)
    if any(lanes - manual_axes.varying(block) for block in (*x, *first)):
        # One start, but different data on each device: each then needs an x of its own.
        x, first = manual_axes.vary((x, first), lanes)
        carry = carry and carry._replace(arrays=first)
        return trace(functions, given, x, layout, form, carry, manifolds)

    leaked = False
    if traced_value and not traced_joint and _has_rules(traced_value):
        # What the user's rules do shows only in the gradient, so that is traced too.
        try:
            with differentiating():
                traced_joint = Traced.of(with_gradient, first, x)
            leaked = not _is_closed(traced_joint)
        except jax.errors.UnexpectedTracerError:
            leaked = True
        # A rule that closes over what `fun` computes can run only while `fun` is being traced.
        traced_joint = staged(differentiated, x) if leaked else traced_joint

    space = Space.of(x, None if loss_type is None else loss_type.dtype, lanes)
    traced_precondition = None if functions.preconditioner is None else staged(precondition, x, x)
    objective = Objective(
        traced_value, traced_joint, traced_precondition, form.forward, first, not leaked
    )
    presenter = Presenter(layout, aux_skeleton, form.field, form.method)
    errors, callback = callbacks.Errors(), None
    if functions.callback is not None:
        real, count = jax.ShapeDtypeStruct((), space.dtype), jax.ShapeDtypeStruct((), np.int32)
        example: Any = Outcome._make((x, real, x, aux_types, count, count, count, count, None))
        if lanes:
            example = jax.eval_shape(lambda outcome: manual_axes.vary(outcome, lanes), example)
        callback = callbacks.trace(functions.callback, presenter, given.rest, example, errors)
        callback = callback.without_references()
    return Trace(objective, callback, errors, space, loss_type is not None, presenter)


def _has_rules(traced: Traced) -> bool:
    return lifting.separate(traced.jaxpr, PLAIN)[0].has_rules


def _is_closed(traced: Traced) -> bool:
    """Whether every tracer that it closes over belongs to a trace that is still in progress."""
    try:
        for value in traced.jaxpr.consts:
            if isinstance(value, jax.core.Tracer):
                jax.lax.optimization_barrier(value)
    except jax.errors.UnexpectedTracerError:
        return False
    return True


def scalar_loss(loss: Any, source: str = "fun") -> Scalar:
    """The loss as a real scalar."""
    if not is_numeric(loss):
        hint = ""
        if isinstance(loss, (tuple, list)):
            hint = " For (value, aux) pass has_aux=True; for (value, gradient), jac=True."
        raise TypeError(f"{source} must return a real scalar, got {type(loss).__name__}.{hint}")
    loss = loss if isinstance(loss, jax.Array) else jnp.asarray(loss)
    if loss.size != 1:
        raise ValueError(
            f"{source} must return a scalar, got shape {loss.shape}. Reduce it, as with "
            "jnp.sum(residuals**2), or use cgjax.root to solve equations."
        )
    if not jnp.issubdtype(loss.dtype, jnp.floating):
        raise TypeError(
            f"{source} must return a real floating-point scalar, got {loss.dtype}. "
            "For a complex result, take jnp.real or jnp.abs."
        )
    return as_floats(loss).reshape(())


def _pair(returned: PyTree, setting: str, shape: str) -> tuple[Any, Any]:
    if not isinstance(returned, (tuple, list)) or len(returned) != 2:
        raise TypeError(f"With {setting}, fun must return the pair {shape}, got {returned!r}.")
    return returned[0], returned[1]
