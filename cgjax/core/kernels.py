"""Rearranges a function so that XLA makes few kernels of it.

Compile time, and run time on a GPU, follow the number of kernels. XLA makes one for each scalar
that is kept and up to three for each sum, with a copy of shared logic in every one. Its only
operation with several results is a reduction of several operands. So the function's operations are
sorted into rounds of three steps, each as early as its inputs allow:

1. the operations on arrays, as they are;
2. all sums and maxima over arrays of one shape, as one reduction;
3. all scalar logic, as one reduction: it runs on pairs, whose second entries are then dropped.

The results are those of the function, up to the order of terms in sums.
"""

import collections
import functools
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
REDUCERS = {"reduce_sum": (lax.add, 0), "reduce_max": (lax.max, -np.inf)}
LONGEST_SUM = 4096


def with_few_kernels(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, for pytrees of arrays."""
    if not jax.sharding.get_abstract_mesh().empty:  # the types of sharded arrays would not match
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, inputs = closed.jaxpr, [*closed.consts, *jax.tree.leaves(args)]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    groups, outputs = _schedule(jaxpr), set(_variables(jaxpr.outvars))
    reads = [_inputs(equations) for _, equations in groups]
    read = set().union(*reads)
    values |= _gathered({v: values[v] for v in jaxpr.invars if v in read})
    for index, (kind, equations) in enumerate(groups):
        later = outputs.union(*reads[index + 1 :])
        wanted = [v for equation in equations for v in equation.outvars if v in later]
        if kind == SCALARS:  # a loop would hoist work on what it sees unchanged, a kernel apiece
            wanted += [v for v in reads[index] if v in outputs and v in jaxpr.invars]
        part = jaxpr.replace(
            constvars=[],
            invars=reads[index],
            eqns=equations,
            outvars=wanted,
            debug_info=jaxpr.debug_info.with_unknown_names(),
        )
        run = (_run_as_is, _run_jointly, _run_on_pairs)[kind]
        values |= zip(wanted, run(part, [values[v] for v in part.invars]), strict=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), _look_up(jaxpr.outvars, values))


def _schedule(jaxpr: Jaxpr) -> list[tuple[int, list[JaxprEqn]]]:
    """The equations that matter, in groups of one kind, in an order that they can run in."""
    needed, live = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            needed.update(_variables(equation.invars))
            live.append(equation)
    # On a GPU, XLA turns a cheap `cond` into selects only if it sees the index come from a flag.
    indices = {e.invars[0] for e in live if e.primitive.name == "cond" and _variables(e.invars[:1])}
    times: dict[Any, int] = {}
    groups = collections.defaultdict(list)
    for equation in reversed(live):
        in_order = ["effects"] if equation.effects else []
        earliest = max([0, *(times.get(v, 0) for v in (*_variables(equation.invars), *in_order))])
        kind = ARRAYS if indices.intersection(equation.outvars) else _kind(equation)
        time = earliest + (kind - earliest) % 3
        times |= dict.fromkeys([*equation.outvars, *in_order], time)
        groups[time].append(equation)
    return [(time % 3, groups[time]) for time in sorted(groups)]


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
    return equation.primitive.name in ELEMENTWISE and bool(_variables(equation.invars))


def _is_scalar(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and aval.shape == ()


def _run_as_is(jaxpr: Jaxpr, operands: list[Any]) -> Sequence[Any]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*operands)


def _run_jointly(jaxpr: Jaxpr, operands: list[Any]) -> Sequence[Any]:
    values, by_shape = dict(zip(jaxpr.invars, operands, strict=True)), collections.defaultdict(list)
    for equation in jaxpr.eqns:
        by_shape[values[equation.invars[0]].shape].append(equation)
    for alike in by_shape.values():
        terms = [values[equation.invars[0]] for equation in alike]
        totals = _reduce(terms, [REDUCERS[equation.primitive.name] for equation in alike])
        values |= zip((equation.outvars[0] for equation in alike), totals, strict=True)
    return _look_up(jaxpr.outvars, values)


def _reduce(terms: list[jax.Array], reducers: list[tuple[Callable[..., Any], float]]) -> list[Any]:
    def along(arrays: list[jax.Array], axes: Iterable[int]) -> list[jax.Array]:
        starts = [np.array(start, v.dtype) for (_, start), v in zip(reducers, arrays, strict=True)]
        pairs = [pair for pair, _ in reducers]
        return lax.reduce(arrays, starts, lambda *uv: list(map(_call, pairs, *uv)), tuple(axes))

    if len(terms) == 1:  # XLA would split it into several kernels, or hand it to a library
        return _reduce(terms * 2, reducers * 2)[:1]
    size = terms[0].size
    if size <= LONGEST_SUM:
        return along(terms, range(terms[0].ndim))
    # Rows of about √size terms are summed in parallel, and with far less rounding error.
    root = int(size**0.5)
    rows = next((k for k in range(root, root // 8, -1) if size % k == 0), root)
    padded = [
        jnp.pad(v.ravel(), (0, -size % rows), constant_values=start) if size % rows else v
        for (_, start), v in zip(reducers, terms, strict=True)
    ]
    return along(along([v.reshape(rows, -1) for v in padded], [1]), [0])


def _call(function: Callable[..., T], *args: Any) -> T:
    return function(*args)


def _run_on_pairs(jaxpr: Jaxpr, operands: list[Any]) -> Sequence[Any]:
    first = lax.iota(np.int32, 2) == 0
    zeros = functools.cache(lambda dtype: lax.full((2,), 0, dtype))

    def widened(v: Any) -> jax.Array:
        return v if np.ndim(v) else lax.broadcast(v, (2,))

    def masked(v: Any) -> jax.Array:
        return lax.select(first, widened(v), zeros(jax.typeof(v).dtype))

    def run(jaxpr: Jaxpr, operands: Iterable[Any]) -> list[Any]:
        values = dict(zip(jaxpr.invars, operands, strict=True))
        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, _look_up(equation.invars, values)
            if name == "jit":
                values |= zip(
                    equation.outvars, run(equation.params["jaxpr"].jaxpr, inputs), strict=True
                )
                continue
            if name == "select_n":
                inputs = list(map(widened, inputs))
            result = equation.primitive.bind(*inputs, **equation.params)
            # XLA leaves a costly operation out of the kernel if it has several users.
            values[equation.outvars[0]] = masked(result) if name in COSTLY else result
        return _look_up(jaxpr.outvars, values)

    # XLA would see through a mere broadcast, and go back to scalars.
    results = [masked(v) for v in run(jaxpr, map(masked, operands))]
    return _reduce(results, [(jnp.add, 0)] * len(results))


def _gathered(values: dict[Var, Any]) -> dict[Var, Any]:
    """On an accelerator, the scalars by way of one array.

    A loop would otherwise copy each one that it overwrites before its last use, at a launch a copy.
    """
    by_type = collections.defaultdict(dict)  # type: ignore[var-annotated]
    for name, v in values.items():
        if _is_scalar(name.aval) and name.aval.dtype.itemsize != 2:  # type: ignore[attr-defined]
            by_type[name.aval.dtype.name][name] = v  # type: ignore[attr-defined]

    def through_words(groups: list[list[Any]]) -> list[list[Any]]:
        stacks = [jnp.stack(group) for group in groups]
        words = [v.astype(np.uint32) if v.itemsize == 1 else v.view(np.uint32) for v in stacks]
        joined = lax.optimization_barrier(jnp.concatenate(words))
        pairs = zip(lax.split(joined, [len(w) for w in words]), stacks, strict=True)
        stacks = [w.astype(v.dtype) if v.itemsize == 1 else w.view(v.dtype) for w, v in pairs]
        return [list(jnp.unstack(stack)) for stack in stacks]

    if not by_type:
        return {}
    groups = [list(group.values()) for group in by_type.values()]
    groups = lax.platform_dependent(groups, cpu=lambda same: same, default=through_words)
    names = (name for group in by_type.values() for name in group)
    return dict(zip(names, jax.tree.leaves(groups), strict=True))


def _variables(atoms: Iterable[Any]) -> list[Var]:
    return [v for v in atoms if not isinstance(v, Literal)]


def _look_up(atoms: Iterable[Any], values: dict[Any, Any]) -> list[Any]:
    return [v.val if isinstance(v, Literal) else values[v] for v in atoms]


def _inputs(equations: Sequence[JaxprEqn]) -> list[Var]:
    made = {v for equation in equations for v in equation.outvars}
    read = (v for equation in equations for v in _variables(equation.invars))
    return [v for v in dict.fromkeys(read) if v not in made]
