"""`nonlinear_cg`."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from cgjax.arguments.functions import scalar_loss
from cgjax.arguments.method import check_combination, choose_algorithm, require_gradient_only
from cgjax.arguments.options import LARGEST_COUNT
from cgjax.arguments.start import read_params
from cgjax.checkpoints import storage
from cgjax.core import manual_axes
from cgjax.core.checks import check_range
from cgjax.core.layout import Layout
from cgjax.core.objective import Evaluation, Objective, conjugate
from cgjax.core.problem import Limits, Problem, Settings
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import PyTree, Vector
from cgjax.methods import Method
from cgjax.minimization import external
from cgjax.minimization.algorithm import AlongLines, InRegion
from cgjax.minimization.parts import Parts
from cgjax.staging import checking

USAGE = "opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)"
GRADIENT_USAGE = "opt.update(grad, state, params, grad_fn=jax.grad(loss))"


class NonlinearCGState(NamedTuple):
    """`value` and `grad` belong to the point that the last update leads to."""

    count: jax.Array  # type: ignore[assignment]
    value: jax.Array
    grad: PyTree
    learning_rate: jax.Array
    status: jax.Array
    version: jax.Array
    arrays: dict[str, jax.Array]


def nonlinear_cg(
    method: str | Method | None = None,
    *,
    memory: int | None = None,
    preconditioner: Callable[..., PyTree] | None = None,
    max_step: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS or nonlinear CG with its line search, to stand wherever `optax.lbfgs()` does.

    `update(grad, state, params, value=..., grad=..., value_fn=...)` returns the step α·d. Further
    keywords go to the functions that name them. A gradient-only method may be given `grad_fn`
    in place of `value` and `value_fn`. If no step is found, the state's `status` says why, and the
    update leads to the best point seen, or is zero.

    Args:
        method: As in `minimize`, so None is L-BFGS up to 100,000 unknowns; pass "CG" for conjugate
            gradients. Newton-CG and the projection methods are refused.
        memory: Curvature pairs for L-BFGS to keep, as in `minimize`.
        preconditioner: `preconditioner(params, grad)` returns M⁻¹·grad.
        max_step: The greatest Euclidean length of an update.

    Examples:
        >>> import cgjax, jax, jax.numpy as jnp, optax
        >>> loss = lambda x: jnp.sum((x - 3) ** 2)
        >>> opt, x = cgjax.nonlinear_cg(), jnp.zeros(2)
        >>> value, grad = jax.value_and_grad(loss)(x)
        >>> step, _ = opt.update(grad, opt.init(x), x, value=value, grad=grad, value_fn=loss)
        >>> print(jnp.allclose(optax.apply_updates(x, step), 3, rtol=1e-3))
        True
    """
    if max_step is not None:
        check_range("max_step", max_step, 0, ends="(]")
    if preconditioner is not None and not callable(preconditioner):
        raise TypeError(
            "preconditioner must be a function. optax.inject_hyperparams takes functions for "
            "schedules, unless given static_args='preconditioner'."
        )
    chosen = choose_algorithm(method, memory, 1)
    if isinstance(chosen, InRegion):
        raise ValueError(
            f"method={method!r} has a trust region, and an optax update follows a line search. "
            "Use cgjax.minimize or cgjax.solver."
        )
    if chosen.projects:
        raise ValueError(
            f"method={method!r} ends each step with a projection, which an optax update cannot "
            "follow. Use cgjax.root or cgjax.solver."
        )
    check_combination(chosen, {"method": method, "preconditioner": preconditioner})

    def parts_at(x: Vector, objective: Objective, has_value: bool, separate_axes: Any) -> Parts:
        space = Space.of(x, separate_axes=separate_axes)
        longest = None if max_step is None else space.scalar(max_step)
        limits = Limits(space.scalar(0), jnp.int32(LARGEST_COUNT), max_step=longest)
        settings = Settings(external_steps=True)
        problem = Problem(x, limits, None, None, space, settings, objective, has_value)
        # The caller evaluates each new point in any case, so interpolating would save nothing.
        algorithm = choose_algorithm(method, memory, space.size)
        assert isinstance(algorithm, AlongLines)
        return Parts.of(problem, dataclasses.replace(algorithm, interpolate=False))

    @checking.suspended
    def init(params: PyTree) -> NonlinearCGState:
        # `optax.tree_map_params` passes an empty tree, to find the fields shaped like params.
        if not jax.tree.leaves(params):
            return NonlinearCGState._make([0] * len(NonlinearCGState._fields))._replace(grad=params)
        params, layout = read_params(params)
        unused = Objective(lambda _: (jnp.zeros(()), []), None, preconditioner)
        parts = parts_at(layout.pack(params), unused, True, None)
        return NonlinearCGState(
            count=jnp.int32(0),
            value=jnp.asarray(jnp.inf, _loss_dtype(parts.problem)),
            grad=optax.tree.zeros_like(params),
            learning_rate=parts.problem.space.scalar(1),
            status=jnp.int32(Status.RUNNING),
            version=jnp.int32(storage.FORMAT_VERSION),
            arrays=storage.fresh({"cg": external.initial(parts)}),
        )

    @checking.suspended
    def update(
        updates: PyTree,
        state: NonlinearCGState,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Callable[..., Any] | None = None,
        grad_fn: Callable[..., PyTree] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, NonlinearCGState]:
        if params is None or (grad_fn is None if value_fn is None else value is None):
            raise TypeError(
                f"nonlinear_cg needs the parameters and the loss for its line search: {USAGE}. "
                f"With a gradient-only method, {GRADIENT_USAGE} will do."
            )
        if value_fn is None:
            require_gradient_only(method, f"there is no value_fn, as in {USAGE}")
        params, layout = read_params(params)
        x, transformed = layout.pack(params), layout.pack_checked(updates, "updates")
        g = transformed if grad is None else layout.pack_checked(grad, "grad")
        objective = _objective(layout, value_fn, grad_fn, preconditioner, extra)
        separate_axes = None if value_fn is None else manual_axes.varying(value)
        parts = parts_at(x, objective, value_fn is not None, separate_axes)
        template = jax.eval_shape(lambda: {"cg": external.initial(parts)})
        version, arrays = storage.current(
            state.version, state.arrays, lambda: storage.by_name(template)
        )
        kept = storage.fill_checked(template, arrays)["cg"]
        if value_fn is not None:
            value = parts.problem.space.scalar(scalar_loss(value, "value_fn"))
        here = Evaluation(None if value_fn is None else value, g, [])
        step, kept = external.take_step(parts, kept, here, transformed)
        return layout.unpack(step.move), NonlinearCGState(
            count=optax.safe_increment(state.count),
            value=jnp.where(jnp.isnan(step.value), jnp.inf, step.value).astype(state.value.dtype),
            grad=layout.unpack(conjugate(step.g)),
            learning_rate=step.alpha,
            status=step.status,
            version=version,
            arrays=storage.by_name({"cg": kept}),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _loss_dtype(problem: Problem) -> Any:
    """The dtype of the parameters, which `optax.value_and_grad_from_state` expects of the value."""
    dtypes = {jnp.finfo(block.dtype).dtype for block in problem.x0}
    return dtypes.pop() if len(dtypes) == 1 else problem.space.dtype


def _with_keywords(function: Callable[..., Any], extra: Mapping[str, Any]) -> Callable[..., Any]:
    """Bind those of `extra` that the function names: `optax.chain` sends all to all."""
    parameters = inspect.signature(function).parameters if extra else {}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    named = {key: value for key, value in extra.items() if takes_any or key in parameters}
    return lambda *arguments: function(*arguments, **named)


def _objective(
    layout: Layout,
    value_fn: Callable[..., Any] | None,
    grad_fn: Callable[..., PyTree] | None,
    preconditioner: Callable[..., PyTree] | None,
    extra: Mapping[str, Any],
) -> Objective:
    def call(function: Any, *points: Vector) -> Any:
        return _with_keywords(function, extra)(*map(layout.unpack, points))

    def value(x: Vector) -> tuple[jax.Array, PyTree]:
        return scalar_loss(call(value_fn, x), "value_fn"), []

    def joint(x: Vector) -> Evaluation:
        g = layout.pack_checked(call(grad_fn, x), "The gradient from grad_fn")
        return Evaluation(None, conjugate(g), [])

    def precondition(x: Vector, g: Vector) -> Vector:
        return layout.pack_checked(call(preconditioner, x, g), "The result of preconditioner")

    return Objective(
        None if value_fn is None else value,
        None if grad_fn is None else joint,
        None if preconditioner is None else precondition,
    )
