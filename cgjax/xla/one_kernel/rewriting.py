"""Replaces three common operations that XLA cannot compile inside a kernel.

A scatter, such as `x.at[i].set(v)` or the gradient of `x[i]`, becomes a loop:

    before:  x.at[indices].add(updates)
    after:   for i, update in zip(indices, updates):    # a lax.fori_loop
                 x = dynamic_update_slice(x, dynamic_slice(x, i, (1,)) + update, i)

XLA hands a product of two matrices, and a long sum or maximum, to a library that a kernel cannot
call. These become reductions in a form that it does not recognise, as in `xla/sums.py`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from cgjax.xla.sums import short_sum

# Each kind of scatter maps to the way in which it combines an old entry with its update.
SCATTERS: dict[str, Callable[..., jax.Array]] = {
    "scatter": lambda old, update: update,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
}
# XLA uses the library for reductions of 4,096 entries or more. This leaves a margin, as it may
# first merge two reductions into one, and is above the longest sums of `xla/sums.py`.
LONG_REDUCTION = 1100


def rewritten(program: Any) -> Any:
    """The jaxpr, or tuple of jaxprs, with the replacements. Anything else comes back as it is.

    A part that needs none stays the same object, so JAX still finds it in its caches.
    """
    if isinstance(program, Jaxpr):
        equations = list(map(_rewritten_equation, program.eqns))
        return program if _are_same(equations, program.eqns) else program.replace(eqns=equations)
    if isinstance(program, ClosedJaxpr):
        jaxpr = rewritten(program.jaxpr)
        return program if jaxpr is program.jaxpr else program.replace(jaxpr=jaxpr)
    if type(program) is tuple:
        parts = tuple(map(rewritten, program))
        return program if _are_same(parts, program) else parts
    return program


def replacement(equation: JaxprEqn) -> Callable[..., jax.Array] | None:
    """The function of the equation's operands that is to take its place, if there is one."""
    name, params = equation.primitive.name, equation.params
    types: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name in SCATTERS:
        axes = params["dimension_numbers"]
        # `x.at[i].apply(f)` is a scatter too, with f as its way to combine.
        applies = name == "scatter" and params["update_jaxpr"] is not None
        if applies or axes.operand_batching_dims or not all(kind.size for kind in types):
            return None
        clips = params["mode"] == lax.GatherScatterMode.CLIP
        return functools.partial(_scatter, SCATTERS[name], axes, clips)
    if name == "dot_general" and types[-1].dtype.kind != "b":
        (summed, _), (shared, _) = params["dimension_numbers"]
        is_matrix_by_vector = len(summed) == 1 and not shared and types[-1].ndim <= 1
        # XLA turns the product of two vectors into a sum.
        is_matrix_by_vector &= types[-1].size > 1 or types[0].size < LONG_REDUCTION
        product = functools.partial(_product, params["dimension_numbers"], types[-1].dtype)
        return None if is_matrix_by_vector else product
    if name == "reduce_sum" and types[0].size >= LONG_REDUCTION and types[0].dtype.kind in "fc":
        return lambda terms: short_sum(terms, params["axes"])
    if name in ("reduce_max", "reduce_min") and types[0].dtype.kind == "f":
        extreme = functools.partial(_extreme, 1 if name == "reduce_max" else -1, params["axes"])
        return extreme if types[0].size >= LONG_REDUCTION else None
    return None


def _are_same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    if (function := replacement(equation)) is not None:
        (call,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in equation.invars)).eqns
        return equation.replace(primitive=call.primitive, params=call.params)
    old = equation.params
    new = {name: rewritten(value) for name, value in old.items()}
    return equation if _are_same(new.values(), old.values()) else equation.replace(params=new)


def _scatter(
    combine: Callable[..., jax.Array],
    axes: lax.ScatterDimensionNumbers,
    clips: bool,
    operand: jax.Array,
    indices: jax.Array,
    updates: jax.Array,
) -> jax.Array:
    """Update one window of `operand` for each row of `indices`, as `lax.scatter` describes."""
    sizes = iter(updates.shape[axis] for axis in axes.update_window_dims)
    window = [1 if i in axes.inserted_window_dims else next(sizes) for i in range(operand.ndim)]
    count, last_axes = math.prod(indices.shape[:-1]), range(-len(axes.update_window_dims), 0)
    updates = jnp.moveaxis(updates, axes.update_window_dims, last_axes).reshape(count, *window)
    indices = indices.reshape(count, -1).astype(int)

    def update_window(row: jax.Array, operand: jax.Array) -> jax.Array:
        index, update = (lax.dynamic_index_in_dim(v, row, 0, False) for v in (indices, updates))
        given = dict(zip(axes.scatter_dims_to_operand_dims, jnp.unstack(index), strict=True))
        start = [given.get(axis, jnp.zeros((), index.dtype)) for axis in range(operand.ndim)]
        # A slice moves a window that sticks out back inside. Unless the scatter clips, that window
        # must stay as it is.
        old = lax.dynamic_slice(operand, start, window, allow_negative_indices=False)
        fits = [(i >= 0) & (i <= operand.shape[axis] - window[axis]) for axis, i in given.items()]
        new = jnp.where(clips | jnp.stack(fits).all(), combine(old, update), old)
        return lax.dynamic_update_slice(operand, new, start, allow_negative_indices=False)

    return lax.fori_loop(0, count, update_window, operand)


def _product(dimension_numbers: Any, dtype: Any, a: jax.Array, b: jax.Array) -> jax.Array:
    """`lax.dot_general`, as a sum of products."""
    summed, shared = dimension_numbers

    def in_order(v: jax.Array, side: int) -> jax.Array:
        """v with its shared axes first and its summed axes last."""
        own = [axis for axis in range(v.ndim) if axis not in (*shared[side], *summed[side])]
        return v.astype(dtype).transpose(*shared[side], *own, *summed[side])

    first, last = len(shared[0]), len(summed[0])
    a_end, b_own = a.ndim - last, b.ndim - first - last
    left = jnp.expand_dims(in_order(a, 0), range(a_end, a_end + b_own))
    terms = left * jnp.expand_dims(in_order(b, 1), range(first, a_end))
    return short_sum(terms, range(terms.ndim - last, terms.ndim)) if last else terms


def _extreme(sign: int, axes: tuple[int, ...], terms: jax.Array) -> jax.Array:
    """The maximum or, for a `sign` of −1, the minimum."""
    opposite = lax.min if sign > 0 else lax.max
    start = jnp.asarray(-sign * math.inf, terms.dtype)
    return lax.reduce(terms, start, lambda a, b: -opposite(-a, -b), axes)
