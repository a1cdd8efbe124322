"""Writes scatters as loops, because XLA cannot compile a scatter inside a kernel.

They are common in small objectives: `x.at[i].set(v)` is one, and so is the gradient of `x[i]`.

    before:  x.at[indices].add(updates)
    after:   for i, update in zip(indices, updates):    # a lax.fori_loop
                 x = dynamic_update_slice(x, dynamic_slice(x, i, (1,)) + update, i)
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

# Each kind of scatter maps to the way in which it combines an old entry with its update.
COMBINERS: dict[str, Callable[..., jax.Array]] = {
    "scatter": lambda old, update: update,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
}


def as_loops(program: Any) -> Any:
    """The jaxpr, or tuple of jaxprs, with its scatters as loops. Anything else comes back as it is.

    A part without scatters stays the same object, so JAX still finds it in its caches.
    """
    if isinstance(program, Jaxpr):
        equations = list(map(_rewritten, program.eqns))
        return program if _are_same(equations, program.eqns) else program.replace(eqns=equations)
    if isinstance(program, ClosedJaxpr):
        jaxpr = as_loops(program.jaxpr)
        return program if jaxpr is program.jaxpr else program.replace(jaxpr=jaxpr)
    if type(program) is tuple:
        parts = tuple(map(as_loops, program))
        return program if _are_same(parts, program) else parts
    return program


def _are_same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))


def _rewritten(equation: JaxprEqn) -> JaxprEqn:
    params = equation.params
    if _is_simple_scatter(equation):
        combine, clips = COMBINERS[equation.primitive.name], params["mode"] == lax.GatherScatterMode.CLIP
        loop = functools.partial(_scatter, combine, params["dimension_numbers"], clips)
        (call,) = jax.make_jaxpr(jax.jit(loop))(*(atom.aval for atom in equation.invars)).eqns
        return equation.replace(primitive=call.primitive, params=call.params)
    new = {name: as_loops(value) for name, value in params.items()}
    return equation if _are_same(new.values(), params.values()) else equation.replace(params=new)


def _is_simple_scatter(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in COMBINERS:
        return False
    # `x.at[i].apply(f)` is a scatter too, with f as its way to combine.
    applies = equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None
    types: list[Any] = [atom.aval for atom in equation.invars]
    is_batched = bool(equation.params["dimension_numbers"].operand_batching_dims)
    return not (applies or is_batched) and all(kind.size for kind in types)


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
        # The slices clip a window into the operand. Otherwise one that sticks out is dropped.
        old = lax.dynamic_slice(operand, start, window, allow_negative_indices=False)
        fits = [(i >= 0) & (i <= operand.shape[axis] - window[axis]) for axis, i in given.items()]
        new = jnp.where(functools.reduce(jnp.logical_and, fits, True) | clips, combine(old, update), old)
        return lax.dynamic_update_slice(operand, new, start, allow_negative_indices=False)

    return lax.fori_loop(0, count, update_window, operand)
