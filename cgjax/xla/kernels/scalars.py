"""Runs the scalar logic of a round as one kernel.

Each scalar v is duplicated into the array [v, v], the logic runs on those arrays, and one reduction
takes the maximum of every result. XLA fuses all the logic into that reduction.
"""

import collections
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from cgjax.xla.kernels import reductions
from cgjax.xla.kernels.rounds import COSTLY, is_scalar, look_up


def run_as_one_kernel(
    equations: list[JaxprEqn],
    values: dict[Any, Any],
    dependent: list[Any],
    wanted: list[Any],
    common: jax.Array | int,
) -> list[jax.Array]:
    """The values of the `wanted` variables.

    `dependent` lists the inputs that depend on the function's arguments, of which there must be at
    least one. Only those are duplicated. `common` comes from `isolate_arguments`.
    """
    duplicate = _duplicator(values[dependent[0]], common)
    given = values | {v: duplicate(values[v]) for v in dependent}
    return _to_scalars(list(map(_two_entries, _evaluate(equations, given, wanted, duplicate))))


def _duplicator(anchor: jax.Array, common: jax.Array | int) -> Callable[[Any], jax.Array]:
    """The function v ↦ [v, v], in a form that LLVM sees through but XLA does not.

    XLA would turn work on a plain broadcast back into work on scalars, so v is selected by a mask
    that is always true. The mask reads `anchor`, which depends on the arguments, or XLA would hoist
    it out of a loop. It also reads `common`, because on a GPU XLA merges the pieces of a kernel
    that it has split only if they read one array.
    """
    always = (lax.iota(np.int32, 2) | anchor.astype(bool).astype(np.int32) | common | 2) != 0
    zeros = functools.cache(lambda dtype: lax.full((2,), 0, dtype))
    return lambda v: lax.select(always, _two_entries(v), zeros(jax.typeof(v).dtype))


def _two_entries(v: Any) -> jax.Array:
    return v if np.ndim(v) else lax.broadcast(v, (2,))


def _evaluate(
    equations: list[JaxprEqn],
    values: dict[Any, Any],
    wanted: list[Any],
    duplicate: Callable[[Any], Any],
) -> list[Any]:
    """Evaluate equations that were traced for scalars, on values of which some are duplicated."""
    for equation in equations:
        name, inputs = equation.primitive.name, look_up(equation.invars, values)
        if name == "jit":
            inner = equation.params["jaxpr"].jaxpr
            given = dict(zip(inner.invars, inputs, strict=True))
            results = _evaluate(inner.eqns, given, inner.outvars, duplicate)
        else:
            # The other primitives broadcast a scalar operand by themselves.
            inputs = list(map(_two_entries, inputs)) if name == "select_n" else inputs
            result = equation.primitive.bind(*inputs, **equation.params)
            # XLA leaves a costly operation out of the kernel if it has several users. This way its
            # only user is a cheap select.
            results = [duplicate(result) if name in COSTLY else result]
        values |= zip(equation.outvars, results, strict=True)
    return look_up(wanted, values)


def _to_scalars(duplicated: list[jax.Array]) -> list[jax.Array]:
    """Turn each [v, v] back into v by one reduction, whose floats must all be of one type."""
    floats = [v.dtype for v in duplicated if v.dtype.kind == "f"]
    widest = max(floats, key=lambda dtype: dtype.itemsize, default=None)
    operands = [v.astype(widest) if v.dtype in floats else v for v in duplicated]
    maxima = reductions.reduce(operands, [lax.max] * len(operands))
    return [top.astype(v.dtype) for top, v in zip(maxima, duplicated, strict=True)]


def isolate_arguments(arguments: dict[Any, Any]) -> tuple[dict[Any, Any], Any]:
    """The scalars among the arguments, unchanged but behind a barrier that XLA cannot fuse across.

    On an accelerator they pass through one array of 32-bit words. A loop would otherwise copy each
    scalar that it overwrites before its last use, and each copy costs a kernel launch. The second
    result is two words of that array, for all scalar logic to read, or zeros if there is no array.
    """
    by_type: dict[str, dict[Any, Any]] = collections.defaultdict(dict)
    for variable, v in arguments.items():
        # A 16-bit scalar cannot be viewed as whole words.
        if is_scalar(variable) and variable.aval.dtype.itemsize != 2:
            by_type[variable.aval.dtype.name][variable] = v
    if not by_type:
        return {}, 0
    groups = [list(group.values()) for group in by_type.values()]
    groups, common = lax.platform_dependent(groups, cpu=_one_by_one, default=_through_one_array)
    variables = (variable for group in by_type.values() for variable in group)
    return dict(zip(variables, jax.tree.leaves(groups), strict=True)), common


def copied_together(leaves: list[jax.Array]) -> list[jax.Array]:
    """The same arrays, of which the scalars have passed through one array."""
    places: dict[str, list[int]] = collections.defaultdict(list)
    for place, leaf in enumerate(leaves):
        if leaf.ndim == 0 and leaf.itemsize != 2:
            places[leaf.dtype.name].append(place)
    groups, _ = _through_one_array([[leaves[i] for i in group] for group in places.values()])
    copies = dict(zip(itertools.chain(*places.values()), jax.tree.leaves(groups), strict=True))
    return [copies.get(place, leaf) for place, leaf in enumerate(leaves)]


def _through_one_array(groups: list[list[Any]]) -> tuple[list[list[Any]], jax.Array]:
    stacks = [jnp.stack(group) for group in groups]
    words = [v.astype(np.uint32) if v.itemsize == 1 else v.view(np.uint32) for v in stacks]
    joined = lax.optimization_barrier(jnp.concatenate(words))
    pieces = zip(lax.split(joined, [len(w) for w in words]), stacks, strict=True)
    stacks = [w.astype(v.dtype) if v.itemsize == 1 else w.view(v.dtype) for w, v in pieces]
    common = jnp.resize(joined[:2], (2,)).view(np.int32)
    return [list(jnp.unstack(stack)) for stack in stacks], common


def _one_by_one(groups: list[list[Any]]) -> tuple[list[list[Any]], jax.Array]:
    return lax.optimization_barrier(jax.tree.map(_unfusable, groups)), jnp.zeros(2, np.int32)


def _unfusable(v: Any) -> Any:
    """v, rounded to its own precision.

    If XLA hands the sum that made v to a library, the library may take over the operations that
    follow it too. It does not take over this one, so the rest stay with XLA.
    """
    if v.dtype.kind != "f":
        return v
    return lax.reduce_precision(v, jnp.finfo(v.dtype).nexp, jnp.finfo(v.dtype).nmant)
