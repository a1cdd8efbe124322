"""Rearranges a function so that XLA makes few kernels of it.

Compile time, and run time on a GPU, follow the number of kernels. XLA makes one for each scalar
that is kept and up to three for each sum, with a copy of shared logic in every one. Its only
operation with several results is a reduction of several operands. So the function's operations are
sorted into rounds of three steps, each as early as its inputs allow:

1. the operations on arrays, as they are;
2. all sums and maxima over arrays of one shape, as one reduction;
3. all scalar logic, as one reduction: each scalar runs as a pair of equal entries.

The results are those of the function, up to the order of terms in sums.
"""

import collections
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

T = TypeVar("T")

ARRAYS, REDUCTIONS, SCALARS = range(3)
CHEAP = "abs add and convert_element_type eq ge gt is_finite le lt max min mul ne neg not or sub"
COSTLY = frozenset({"div", "exp", "integer_pow", "log", "pow", "rem", "rsqrt", "sqrt"})
ELEMENTWISE = COSTLY.union(CHEAP.split(), {"select_n"})
REDUCERS = {"reduce_sum": lax.add, "reduce_max": lax.max}
LONGEST_SUM = 4096


def with_few_kernels(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, for pytrees of arrays."""
    if not jax.sharding.get_abstract_mesh().empty:  # the types of sharded arrays would not match
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, inputs = closed.jaxpr, [*closed.consts, *jax.tree.leaves(args)]
    values: dict[Any, Any] = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    groups, varying = _schedule(jaxpr)
    reads, outputs = [_inputs(equations) for _, equations in groups], _variables(jaxpr.outvars)
    read = set().union(*reads)
    scalars, shared = _gathered({v: values[v] for v in jaxpr.invars if v in read})
    values |= scalars
    for index, (kind, equations) in enumerate(groups):
        later = set(outputs).union(*reads[index + 1 :])
        wanted = [v for equation in equations for v in equation.outvars if v in later]
        if kind == ARRAYS:
            info = jaxpr.debug_info.with_unknown_names()
            part = Jaxpr([], reads[index], wanted, equations, jaxpr.effects, info)
            results = jaxpr_as_fun(ClosedJaxpr(part, []))(*_look_up(part.invars, values))
            values |= zip(wanted, results, strict=True)
        elif kind == REDUCTIONS:
            values |= _reduce_jointly(equations, values)
        else:
            moving = [v for v in reads[index] if v in varying]
            paired = _pairing(values[moving[0]], shared)
            given = values | {v: paired(values[v]) for v in moving}
            pairs = _run_on_pairs(equations, given, wanted, paired)
            values |= zip(wanted, _unpaired(list(map(_as_pair, pairs))), strict=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), _look_up(jaxpr.outvars, values))


def _schedule(jaxpr: Jaxpr) -> tuple[list[tuple[int, list[JaxprEqn]]], set[Var]]:
    """The live equations in groups of one kind, in order; and what depends on the arguments."""
    needed, live = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            needed.update(_variables(equation.invars))
            live.append(equation)
    # On a GPU, XLA turns a cheap `cond` into selects only if it sees the index come from a flag.
    indices = {e.invars[0] for e in live if e.primitive.name == "cond" and _variables(e.invars[:1])}
    times: dict[Any, int] = {}
    groups, varying = collections.defaultdict(list), set(jaxpr.invars)
    for equation in reversed(live):
        inputs, in_order = _variables(equation.invars), ["effects"] if equation.effects else []
        kind, varies = _kind(equation), not varying.isdisjoint(inputs)
        if kind == SCALARS and (not varies or indices.intersection(equation.outvars)):
            kind = ARRAYS
        earliest = max([0, *(times.get(v, 0) for v in (*inputs, *in_order))])
        time = earliest + (kind - earliest) % 3
        groups[time].append(equation)
        times |= dict.fromkeys([*equation.outvars, *in_order], time)
        varying.update(equation.outvars if varies else ())
    return [(time % 3, groups[time]) for time in sorted(groups)], varying


def _kind(equation: JaxprEqn) -> int:
    if equation.primitive.name in REDUCERS and _is_scalar(equation.outvars[0].aval):
        terms: Any = equation.invars[0].aval
        # Across devices, a reduction of several operands would gather them first.
        if terms.dtype.kind == "f" and terms.size > 1 and jax.device_count() == 1:
            return REDUCTIONS
    return SCALARS if _is_scalar_logic(equation) else ARRAYS


def _is_scalar_logic(equation: JaxprEqn) -> bool:
    if not all(_is_scalar(v.aval) for v in (*equation.invars, *equation.outvars)):
        return False
    if equation.primitive.name == "jit":
        inner = equation.params["jaxpr"]
        return not inner.consts and all(map(_is_scalar_logic, inner.eqns))
    return equation.primitive.name in ELEMENTWISE


def _is_scalar(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and aval.shape == ()


def _reduce_jointly(equations: list[JaxprEqn], values: dict[Any, Any]) -> dict[Any, Any]:
    by_shape = collections.defaultdict(list)
    totals: dict[Any, Any] = {}
    for equation in equations:
        operand = values[equation.invars[0]]
        by_shape[operand.shape, operand.dtype].append(equation)
    for alike in by_shape.values():
        terms = [values[equation.invars[0]] for equation in alike]
        results = _reduce(terms, [REDUCERS[equation.primitive.name] for equation in alike])
        totals.update(zip((equation.outvars[0] for equation in alike), results, strict=True))
    return totals


def _reduce(terms: list[jax.Array], reducers: list[Callable[..., Any]]) -> list[Any]:
    starts = [_identity(reducer, v.dtype) for reducer, v in zip(reducers, terms, strict=True)]

    def along(arrays: list[jax.Array], axes: Iterable[int]) -> list[jax.Array]:
        return lax.reduce(
            arrays, starts, lambda *uv: list(map(operator.call, reducers, *uv)), tuple(axes)
        )

    if len(terms) == 1:  # XLA would split it into several kernels, or hand it to a library
        return [lax.max(*_reduce(terms * 2, reducers * 2))]
    size = terms[0].size
    if size <= LONGEST_SUM:
        return along(terms, range(terms[0].ndim))
    # Rows of about √size terms are summed in parallel, and with far less rounding error.
    root = int(size**0.5)
    rows = next((k for k in range(root, root // 8, -1) if size % k == 0), root)
    padded = [
        jnp.pad(v.ravel(), (0, -size % rows), constant_values=start) if size % rows else v
        for start, v in zip(starts, terms, strict=True)
    ]
    return along(along([v.reshape(rows, -1) for v in padded], [1]), [0])


def _identity(reducer: Callable[..., Any], dtype: np.dtype) -> np.ndarray:
    if reducer is lax.add or dtype.kind in "bu":
        return np.zeros((), dtype)
    return np.array(-np.inf if dtype.kind == "f" else np.iinfo(dtype).min, dtype)


def _pairing(seed: jax.Array, shared: jax.Array | int) -> Callable[[Any], jax.Array]:
    """v ↦ (v, v), in a form that LLVM sees through but XLA does not.

    XLA would turn work on a broadcast back into work on scalars, and would hoist out of a loop a
    mask that did not depend on `seed`. On a GPU, it merges the pieces of a kernel that it has split
    only if they read one array, here `shared`.
    """
    always = (lax.iota(np.int32, 2) | seed.astype(bool).astype(np.int32) | shared | 2) != 0
    zeros = functools.cache(lambda dtype: lax.full((2,), 0, dtype))
    return lambda v: lax.select(always, _as_pair(v), zeros(jax.typeof(v).dtype))


def _as_pair(v: Any) -> jax.Array:
    return v if np.ndim(v) else lax.broadcast(v, (2,))


def _run_on_pairs(
    equations: list[JaxprEqn],
    values: dict[Any, Any],
    wanted: list[Any],
    paired: Callable[[Any], Any],
) -> list[Any]:
    for equation in equations:
        name, inputs = equation.primitive.name, _look_up(equation.invars, values)
        if name == "jit":
            inner = equation.params["jaxpr"].jaxpr
            given = dict(zip(inner.invars, inputs, strict=True))
            results = _run_on_pairs(inner.eqns, given, inner.outvars, paired)
        else:
            inputs = list(map(_as_pair, inputs)) if name == "select_n" else inputs
            result = equation.primitive.bind(*inputs, **equation.params)
            # XLA leaves a costly operation out of the kernel if it has several users.
            results = [paired(result) if name in COSTLY else result]
        values |= zip(equation.outvars, results, strict=True)
    return _look_up(wanted, values)


def _unpaired(pairs: list[jax.Array]) -> list[jax.Array]:
    """The entry of each pair, from one reduction, whose floats must be of one type."""
    floats = [v.dtype for v in pairs if v.dtype.kind == "f"]
    widest = max(floats, key=lambda dtype: dtype.itemsize, default=None)
    terms = [v.astype(widest) if v.dtype in floats else v for v in pairs]
    totals = _reduce(terms, [lax.max] * len(terms))
    return [total.astype(v.dtype) for total, v in zip(totals, pairs, strict=True)]


def _gathered(values: dict[Var, Any]) -> tuple[dict[Var, Any], Any]:
    """On an accelerator, the scalars by way of one array; and two words of that array.

    A loop would otherwise copy each one that it overwrites before its last use, at a launch a copy.
    """
    by_type = collections.defaultdict(dict)  # type: ignore[var-annotated]
    for name, v in values.items():
        if _is_scalar(name.aval) and name.aval.dtype.itemsize != 2:  # type: ignore[attr-defined]
            by_type[name.aval.dtype.name][name] = v  # type: ignore[attr-defined]

    def through_words(groups: list[list[Any]]) -> tuple[list[list[Any]], jax.Array]:
        stacks = [jnp.stack(group) for group in groups]
        words = [v.astype(np.uint32) if v.itemsize == 1 else v.view(np.uint32) for v in stacks]
        joined = lax.optimization_barrier(jnp.concatenate(words))
        pairs = zip(lax.split(joined, [len(w) for w in words]), stacks, strict=True)
        stacks = [w.astype(v.dtype) if v.itemsize == 1 else w.view(v.dtype) for w, v in pairs]
        shared = jnp.resize(joined[:2], (2,)).view(np.int32)
        return [list(jnp.unstack(stack)) for stack in stacks], shared

    def apart(groups: list[list[Any]]) -> tuple[list[list[Any]], jax.Array]:
        return lax.optimization_barrier(jax.tree.map(_unfusable, groups)), jnp.zeros(2, np.int32)

    if not by_type:
        return {}, 0
    groups = [list(group.values()) for group in by_type.values()]
    groups, shared = lax.platform_dependent(groups, cpu=apart, default=through_words)
    names = (name for group in by_type.values() for name in group)
    return dict(zip(names, jax.tree.leaves(groups), strict=True)), shared


def _unfusable(v: Any) -> Any:
    """v, by an operation that the library which may have summed it does not take over."""
    if v.dtype.kind != "f":
        return v
    return lax.reduce_precision(v, jnp.finfo(v.dtype).nexp, jnp.finfo(v.dtype).nmant)


def _variables(atoms: Iterable[Any]) -> list[Var]:
    return [v for v in atoms if not isinstance(v, Literal)]


def _look_up(atoms: Iterable[Any], values: dict[Any, Any]) -> list[Any]:
    return [v.val if isinstance(v, Literal) else values[v] for v in atoms]


def _inputs(equations: Sequence[JaxprEqn]) -> list[Var]:
    made = {v for equation in equations for v in equation.outvars}
    read = (v for equation in equations for v in _variables(equation.invars))
    return [v for v in dict.fromkeys(read) if v not in made]
