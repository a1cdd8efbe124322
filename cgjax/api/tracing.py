"""Traces the user's functions into an `Objective`, and explains what is wrong with them."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cgjax.api.presenting import Presenter
from cgjax.core import manual_axes
from cgjax.core.layout import Layout, is_numeric
from cgjax.core.objective import Evaluation, Objective, conjugate
from cgjax.core.problem import Outcome
from cgjax.core.space import Space
from cgjax.core.staging import Skeleton, Staged, is_array_or_number, split, stage
from cgjax.core.vectors import PyTree, Scalar, Vector


class Inputs(NamedTuple):
    """All that the user's functions are made of. Its arrays are arguments of the compiled solve."""

    fun: Any
    jac: Any
    preconditioner: Any
    callback: Any
    args: tuple[Any, ...]
    rest: list[Any]  # the leaves of x0 that are not solved for


class Form(NamedTuple):
    """How to read what `fun` returns."""

    field: bool
    joint: bool  # the gradient comes with the value
    forward: bool
    has_aux: bool


@dataclasses.dataclass(frozen=True)
class Traced:
    """The user's functions as JAX programs, without the data of any one call."""

    objective: Objective
    callback: Staged | None
    space: Space
    has_value: bool
    presenter: Presenter

    def bound_to(self, data: list[Any]) -> tuple[Objective, Staged | None]:
        """The objective and the callback for one call."""
        return jax.tree.map(
            lambda staged: dataclasses.replace(staged, data=data),
            (self.objective, self.callback),
            is_leaf=lambda node: isinstance(node, Staged),
        )


def wants_result(callback: Any) -> bool:
    """SciPy's convention: a callback whose parameter has this name is given a result, not x."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


def trace(skeleton: Skeleton, data: list[Any], x: Vector, layout: Layout, form: Form) -> Traced:
    """Trace each of the user's functions once."""
    given: Inputs = skeleton.fill(data)
    aux_skeleton = split(None, is_array_or_number)[1]

    def call(name: str, data: list[Any], x: Vector, *more: Any) -> Any:
        inputs = skeleton.fill(data)
        with _explained(name, inputs.args):
            return getattr(inputs, name)(layout.unpack(x, inputs.rest), *more, *inputs.args)

    def with_aux(returned: Any) -> tuple[Any, list[Any]]:
        nonlocal aux_skeleton
        if not form.has_aux:
            return returned, []
        first, aux = _pair(returned, "has_aux=True", "(value, aux)")
        arrays, aux_skeleton = split(aux, is_array_or_number)
        return first, [jnp.asarray(a, jnp.result_type(a)) for a in arrays]

    def value(data: list[Any], x: Vector) -> tuple[Scalar, list[Any]]:
        loss, aux = with_aux(call("fun", data, x))
        return scalar_loss(loss), aux

    def joint(data: list[Any], x: Vector) -> Evaluation:
        if form.field:
            residual, aux = with_aux(call("fun", data, x))
            return Evaluation(None, layout.pack_checked(residual, "The residual from fun"), aux)
        if form.joint:
            first, gradient = _pair(call("fun", data, x), "jac=True", "(value, gradient)")
            loss, aux = with_aux(first)
            g = layout.pack_checked(gradient, "The gradient from fun (jac=True)")
            return Evaluation(scalar_loss(loss), conjugate(g), aux)
        g = layout.pack_checked(call("jac", data, x), "The gradient from jac")
        return Evaluation(None, conjugate(g), [])

    def precondition(data: list[Any], x: Vector, g: Vector) -> Vector:
        z = call("preconditioner", data, x, layout.unpack(g))
        return layout.pack_checked(z, "The result of preconditioner")

    staged_value = staged_joint = loss_type = None
    if given.fun is not None and not (form.field or form.joint):
        staged_value, (loss_type, _) = stage(value, data, x)
        lanes = manual_axes.varying_type(loss_type)
    if form.field or form.joint or given.jac is not None:
        staged_joint, types = stage(joint, data, x)
        loss_type = types.value if loss_type is None else loss_type
        if loss_type is None:
            lanes = frozenset().union(*map(manual_axes.varying_type, types.g))
            lanes -= manual_axes.communicating(staged_joint.jaxpr)
        else:
            lanes = manual_axes.varying_type(loss_type)
    if any(lanes - manual_axes.varying(block) for block in x):
        # One start, but different data on each device: each then needs an x of its own.
        return trace(skeleton, data, manual_axes.vary(x, lanes), layout, form)

    space = Space.of(x, None if loss_type is None else loss_type.dtype, lanes)
    staged_precondition = (
        None if given.preconditioner is None else stage(precondition, data, x, x)[0]
    )
    objective = Objective(staged_value, staged_joint, staged_precondition, form.forward)
    presenter = Presenter(layout, aux_skeleton, form.field)

    silent = False

    def callback(data: list[Any], outcome: Outcome) -> Scalar:
        nonlocal silent
        inputs = skeleton.fill(data)
        result = presenter.complete(presenter.arrays(outcome), inputs.rest)
        with _explained("callback", ()):
            if wants_result(inputs.callback):
                answer = inputs.callback(intermediate_result=result)
            else:
                answer = inputs.callback(result.x)
        silent = answer is None
        if answer is not None and (jnp.size(answer) != 1):
            raise TypeError(f"callback must return None or one truth value, got {answer!r}.")
        return jnp.asarray(False if answer is None else answer).astype(bool).reshape(())

    def example(x: Vector) -> Outcome:
        count = jnp.int32(0)
        outcome = Outcome(x, space.scalar(0), x, objective.aux_at(x), count, count, count, count)
        return manual_axes.vary(outcome, lanes)

    staged_callback = None
    if given.callback is not None:
        staged_callback = stage(callback, data, jax.eval_shape(example, x))[0]
        if silent and not staged_callback.jaxpr.effects:
            warnings.warn(
                "callback is traced, so Python code in it runs once and not at each step. Wrap "
                "that code in jax.debug.callback, or use history=True.",
                stacklevel=5,
            )
    traced = Traced(objective, staged_callback, space, loss_type is not None, presenter)
    objective, staged_callback = traced.bound_to([])
    return dataclasses.replace(traced, objective=objective, callback=staged_callback)


def scalar_loss(loss: Any, source: str = "fun") -> Scalar:
    """The loss as a real scalar."""
    if not is_numeric(loss):
        hint = ""
        if isinstance(loss, (tuple, list)):
            hint = " For (value, aux) pass has_aux=True; for (value, gradient), jac=True."
        raise TypeError(f"{source} must return a real scalar, got {type(loss).__name__}.{hint}")
    loss = jnp.asarray(loss)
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
    return jnp.asarray(loss, loss.dtype).reshape(())


def _pair(returned: PyTree, setting: str, shape: str) -> tuple[Any, Any]:
    if not isinstance(returned, (tuple, list)) or len(returned) != 2:
        raise TypeError(f"With {setting}, fun must return the pair {shape}, got {returned!r}.")
    return returned[0], returned[1]


@contextlib.contextmanager
def _explained(name: str, args: tuple[Any, ...]) -> Iterator[None]:
    """Add the remedy to the errors that newcomers to JAX meet."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passed a traced array to NumPy or SciPy. Use jax.numpy in place of numpy (and "
            "jnp.asarray on NumPy arrays indexed by it), or wrap the code in jax.pure_callback and "
            "supply jac."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"{name} needs the concrete value of a traced array, as `if`, float() and the math "
            "module do. Use jnp.where, jax.lax.cond and jax.numpy instead, and jax.debug.print or "
            "jax.debug.callback to look at values."
        ) from error
    except TypeError as error:
        if "Tracer.__format__" in str(error):
            raise TypeError(f"{name} formats a traced array. Use jax.debug.print.") from error
        if "positional argument" not in str(error):
            raise
        first = "x, g" if name == "preconditioner" else "x"
        usage = "callback(x)" if name == "callback" else f"{name}({first}, *args)"
        raise TypeError(
            f"{error}. Note that cgjax calls {usage}, and args holds {len(args)} item(s). "
            "Pass extra arguments as a tuple: args=(a, b)."
        ) from error
