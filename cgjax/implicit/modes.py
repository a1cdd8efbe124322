"""Forward-mode derivatives of functions that may contain a `jax.custom_vjp`, as `odeint` does.

JAX can transpose the derivative of such a function, but cannot evaluate it. Transposing it twice
gives a derivative that it can evaluate, and that still follows the user's rule.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import subjaxprs

from cgjax.core.objective import Evaluation, Objective
from cgjax.core.vectors import PyTree
from cgjax.xla import matmuls

Linear = Callable[[PyTree], PyTree]

# In a jaxpr, the primitive of this name stands for the derivative of a `custom_vjp`.
_REVERSE_ONLY = "custom_lin"


def is_reverse_only(linear: Linear, like: PyTree) -> bool:
    """Whether JAX can transpose `linear` but not evaluate it. `like` is an example argument."""
    return _contains(jax.make_jaxpr(linear)(like).jaxpr, {_REVERSE_ONLY})


def has_rules(function: Callable[[PyTree], PyTree], like: PyTree) -> bool:
    """Whether there is a custom derivative rule anywhere in `function`."""
    jaxpr = jax.make_jaxpr(lambda x: function(x))(like).jaxpr
    return _contains(jaxpr, {"custom_jvp_call", "custom_vjp_call"})


def _contains(jaxpr: Any, names: set[str]) -> bool:
    here = any(equation.primitive.name in names for equation in jaxpr.eqns)
    return here or any(_contains(inner, names) for inner in subjaxprs(jaxpr))


def with_rules(objective: Objective) -> Objective:
    """`Objective.with_rules`, also where JAX takes the gradient anew at each evaluation."""
    if objective.has_rules and objective.joint is None:
        evaluate = objective.evaluate
        objective = dataclasses.replace(objective, joint=lambda *inputs: evaluate(inputs[-1]))
    return objective.with_rules()


def transpose(linear: Linear, like: PyTree) -> Linear:
    """The transpose of `linear`, of which `like` is an example argument."""
    return lambda v: jax.linear_transpose(linear, like)(v)[0]


def transpose_if_possible(linear: Linear, like: PyTree, image: PyTree) -> Linear | None:
    """`transpose`, or None if `linear` contains a callback, a while loop or a nonlinear operation.

    `like` is an example of its argument, and `image` of its result.
    """
    transposed = transpose(linear, like)
    try:
        jax.eval_shape(transposed, image)
    except (ValueError, TypeError, NotImplementedError, AssertionError):
        return None
    return transposed


def jvp(
    function: Callable[[PyTree], Evaluation], x: PyTree, x_dot: PyTree
) -> tuple[Evaluation, Evaluation]:
    """`jax.jvp`, which also works through a `jax.custom_vjp` wherever that is possible."""
    y, linear = jax.linearize(function, x)
    if not is_reverse_only(linear, x):
        return y, linear(x_dot)
    # The value, g and `aux` are differentiated separately, so that if one of them allows only
    # reverse mode, the others still allow both.
    value, g, aux = (
        _tangent(lambda x, index=index: function(x)[index], part, x, x_dot)  # type: ignore[misc]
        for index, part in enumerate(y)
    )
    return y, Evaluation(value, g, aux)


def _tangent(function: Callable[[PyTree], PyTree], y: PyTree, x: PyTree, x_dot: PyTree) -> PyTree:
    """The derivative along `x_dot` of a function whose result at x is y."""

    def is_inexact(leaf: jax.Array) -> bool:
        return jnp.issubdtype(leaf.dtype, jnp.inexact)

    image, linear = jax.linearize(
        lambda x: list(filter(is_inexact, jax.tree.leaves(function(x)))), x
    )
    if image and is_reverse_only(linear, x):
        linear = _from_backward(transpose(linear, x), x, image) or linear
    dots = iter(linear(x_dot) if image else ())
    return jax.tree.map(
        lambda leaf: next(dots) if is_inexact(leaf) else np.zeros(leaf.shape, jax.dtypes.float0), y
    )


def _from_backward(backward: Linear, x: PyTree, image: list[jax.Array]) -> Linear | None:
    """The linear function of which `backward` is the transpose, or None if JAX cannot find it."""
    if len(image) > 1 or image[0].shape or jnp.iscomplexobj(image[0]):
        return transpose_if_possible(backward, image, x)
    # The derivative of a real scalar is a product with its gradient, whatever the rule does.
    gradient, dtype = jax.tree.leaves(backward([jnp.ones_like(image[0])])), image[0].dtype

    def along(x_dot: PyTree) -> list[jax.Array]:
        pairs = zip(gradient, jax.tree.leaves(x_dot), strict=True)
        return [sum((jnp.sum(g * v).real.astype(dtype) for g, v in pairs), jnp.zeros((), dtype))]

    return along


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Add the remedy to the errors of a function that JAX cannot differentiate often enough.

    The block has full precision too, as JAX may trace it long after the solve has returned.
    """
    try:
        with matmuls.full_precision():
            yield
    except (ValueError, TypeError, NotImplementedError, RuntimeError) as error:
        words = ("differentiat", "autodiff", "jvp", "vjp", "transpose")
        if not any(word in str(error).lower() for word in words):
            raise
        raise TypeError(
            "cgjax cannot differentiate this solution. That takes jax.grad(jax.grad(fun)) for a "
            "minimum and jax.jacrev(fun) for a root, which JAX cannot compute here. Give loops a "
            "fixed length (lax.scan), and write custom rules with operations that JAX can "
            "differentiate. With diffrax, pass adjoint=diffrax.DirectAdjoint(). If you need no "
            f"derivative of the solve, apply jax.lax.stop_gradient to its data. The cause: {error}"
        ) from error
