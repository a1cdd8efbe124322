"""Reads `constraints` in each of SciPy's forms, and traces their functions."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core import flat, manual_axes
from cgjax.core.checks import is_traced
from cgjax.core.constraints import Constraint, Constraints
from cgjax.core.integers import as_array
from cgjax.core.layout import Layout
from cgjax.core.objective import conjugate
from cgjax.core.space import Space
from cgjax.core.trees import is_number_list, is_numeric, with_scalars_joined
from cgjax.core.vectors import FULL_PRECISION, PyTree, Vector
from cgjax.staging import args
from cgjax.staging.args import Arguments
from cgjax.staging.errors import explained

FORMS = (
    'a dictionary {"type": "eq" or "ineq", "fun": c}, a scipy.optimize.NonlinearConstraint or a '
    "scipy.optimize.LinearConstraint"
)
KEYS = ("type", "fun", "jac", "args")


class Statement(NamedTuple):
    """A constraint in any form, as lower ≤ fun(x, *args) ≤ upper. `name` is for error messages."""

    name: str
    fun: Callable[..., PyTree]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    lower: PyTree
    upper: PyTree


def read_statements(constraints: Any) -> list[Statement]:
    """The constraints, given alone or in a sequence. None and an empty sequence give none."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__"):
        return [_read_one("constraints", constraints)]
    return [_read_one(f"constraints[{index}]", item) for index, item in enumerate(constraints)]


def check_combination(fun: Any, keywords: Mapping[str, Any]) -> None:
    """Refuse the arguments that a solve with constraints cannot honour."""
    if fun is None:
        raise ValueError("constraints need values of f, but fun is None.")
    if keywords.get("l1") is not None:
        raise ValueError(
            "constraints cannot be combined with l1. Write x as u − v with the bounds u, v ≥ 0, "
            "and add the weighted sum of u + v to fun."
        )
    if keywords.get("carry") is not None:
        raise ValueError("constraints cannot be combined with carry. Leave carry out.")
    for key in ("ftol", "relative"):
        if (keywords.get("options") or {}).get(key):
            raise ValueError(
                f"constraints cannot be combined with options[{key!r}], as f alone says nothing "
                "of feasibility. Leave it out, or pass tol."
            )


def trace_constraints(
    statements: list[Statement],
    x: Vector,
    layout: Layout,
    rest: list[Any],
    space: Space,
    forward: bool,
) -> tuple[Constraints | None, tuple[PyTree, ...]]:
    """The constraints on vectors like x, and the shapes of what each returns.

    The first is None if no constraint has any rows.
    """
    if any(space.split_axes):
        raise ValueError(
            "constraints need all of x on each device, but shard_map has divided it. Call "
            "cgjax.minimize outside shard_map, on a sharded x0."
        )
    traced = [_trace(one, x, layout, rest, space, forward) for one in statements]
    parts, shapes = zip(*traced, strict=True)
    with jax.ensure_compile_time_eval():
        limits = [_limits(*pair, space) for pair in zip(statements, shapes, strict=True)]
        lower, upper = map(jnp.concatenate, zip(*limits, strict=True))
    return (Constraints(parts, lower, upper) if lower.size else None), shapes


def read_multipliers(multipliers: Any, shapes: tuple[PyTree, ...], space: Space) -> jax.Array:
    """The multipliers to start from, as one flat array. `shapes` is that of each constraint."""
    expected = jax.tree.map(lambda leaf: leaf.shape, shapes)
    found = jax.tree.map(np.shape, multipliers)
    refusal = ValueError(
        "multipliers must be a tuple with an entry for each constraint, shaped like what that "
        f"returns, as Result.multipliers is. That is {expected}; got shapes {found}."
    )
    if not isinstance(multipliers, (tuple, list)):
        raise refusal
    treedef: Any
    leaves, treedef = jax.tree.flatten(shapes)
    try:
        given = list(map(as_array, treedef.flatten_up_to(tuple(multipliers))))
    except (TypeError, ValueError) as error:
        raise refusal from error
    if any(
        v.shape != leaf.shape or jnp.iscomplexobj(v) for v, leaf in zip(given, leaves, strict=True)
    ):
        raise refusal
    return jax.lax.stop_gradient(jnp.concatenate([v.ravel().astype(space.dtype) for v in given]))


def _read_one(name: str, given: Any) -> Statement:
    if isinstance(given, Mapping):
        statement = _read_dictionary(name, given)
    elif hasattr(given, "lb") and hasattr(given, "ub") and hasattr(given, "A"):
        statement = Statement(name, _product(name, given.A), None, (), given.lb, given.ub)
    elif hasattr(given, "lb") and hasattr(given, "ub") and hasattr(given, "fun"):
        statement = Statement(name, given.fun, getattr(given, "jac", None), (), given.lb, given.ub)
    else:
        hint = " Pass a Bounds as bounds." if hasattr(given, "lb") else ""
        raise TypeError(f"{name} must be {FORMS}; got {type(given).__name__}.{hint}")
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible=True, but only bounds hold at every call. Leave it out."
        )
    if not callable(statement.fun):
        raise TypeError(f"The fun of {name} must be a function, got {statement.fun!r}.")
    if not (statement.jac is None or callable(statement.jac) or isinstance(statement.jac, str)):
        raise TypeError(f"The jac of {name} must be a function or None, got {statement.jac!r}.")
    # A string names a scheme of finite differences, in place of which JAX gives exact derivatives.
    return statement._replace(jac=statement.jac if callable(statement.jac) else None)


def _read_dictionary(name: str, given: Mapping[str, Any]) -> Statement:
    for key in given:
        if key not in KEYS:
            raise ValueError(f"{name} has the unknown key {key!r}. Known: {', '.join(KEYS)}.")
    kind = given.get("type")
    if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
        raise ValueError(
            f'The type of {name} must be "eq" for c(x) = 0 or "ineq" for c(x) ≥ 0, got {kind!r}.'
        )
    extra, upper = given.get("args", ()), 0.0 if kind.lower() == "eq" else math.inf
    extra = tuple(extra) if isinstance(extra, (tuple, list)) else (extra,)
    return Statement(name, given.get("fun"), given.get("jac"), extra, 0.0, upper)  # type: ignore[arg-type]


def _product(name: str, matrix: Any) -> Callable[[PyTree], jax.Array]:
    """The function x ↦ Ax of a `LinearConstraint`, whose matrix may be sparse."""

    def product(x: PyTree) -> jax.Array:
        if not isinstance(x, jax.Array) or np.shape(matrix)[1:] != (x.size,):
            raise ValueError(
                f"{name} has a matrix of shape {np.shape(matrix)}, so x0 must be a single array "
                "with an entry for each column. For a pytree, use a NonlinearConstraint."
            )
        if not hasattr(matrix, "tocoo"):
            return jnp.matmul(jnp.asarray(matrix, x.dtype), x.ravel(), precision=FULL_PRECISION)
        entries = matrix.tocoo()
        terms = jnp.asarray(entries.data, x.dtype) * x.ravel()[entries.col]
        return jax.ops.segment_sum(terms, entries.row, entries.shape[0])

    return product


def _trace(
    statement: Statement, x: Vector, layout: Layout, rest: list[Any], space: Space, forward: bool
) -> tuple[Constraint, PyTree]:
    """The traced constraint, and the shapes of what its function returns."""
    name, given, shapes = statement.name, Arguments(statement.args, rest), None

    def call(function: Any, given: Arguments, x: Vector) -> Any:
        with explained(name, given.args):
            return function(layout.unpack(x, given.rest), *given.args)

    def rows(given: Arguments, x: Vector) -> jax.Array:
        nonlocal shapes
        returned = _read_rows(name, call(statement.fun, given, x))
        shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), returned)
        parts = [flat.whole(leaf).astype(space.dtype).ravel() for leaf in jax.tree.leaves(returned)]
        return jnp.concatenate(parts)

    def pullback(given: Arguments, x: Vector, w: jax.Array) -> Vector:
        matrix = call(statement.jac, given, x)
        matrix = as_array(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
        has_rows = w.size == 1 or x[0].size == 1 or matrix.shape[:1] == w.shape
        if len(layout.types) != 1 or matrix.size != w.size * x[0].size or not has_rows:
            raise ValueError(
                f"The jac of {name} must return a row for each of its {w.size} value(s), with a "
                f"column for each entry of a single array x0; got shape {matrix.shape}. Leave jac "
                "out for exact derivatives by JAX."
            )
        matrix = matrix.reshape(w.size, -1).astype(x[0].dtype)
        product = jnp.matmul(w.astype(matrix.dtype), matrix, precision=FULL_PRECISION)
        return conjugate((product.reshape(x[0].shape),))

    function, transposed = args.trace(rows, given, x).without_references(), None
    if manual_axes.varying_type(function.jaxpr.out_avals[0]) - space.separate_axes:
        raise ValueError(
            f"{name} differs between the devices of a shard_map, but fun does not. To solve a "
            'problem on each device, pass jax.lax.pcast(x0, axes, to="varying").'
        )
    if statement.jac is not None:
        w = manual_axes.vary(jnp.zeros(function.output.shape, space.dtype), space.separate_axes)
        transposed = args.trace(pullback, given, x, w).without_references()
    return Constraint(function, transposed, forward), shapes


def _read_rows(name: str, returned: PyTree) -> PyTree:
    """What a constraint returned, as a tree of real arrays. A list of scalars becomes one array."""
    leaves = jax.tree.leaves(returned)
    if not leaves or not all(map(is_numeric, leaves)):
        raise TypeError(
            f"{name} must return numbers, as an array or a pytree of them; got {returned!r}. "
            "For a condition such as a >= b, return a - b."
        )
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError(
            f"{name} must return real numbers. Return (c.real, c.imag) for a complex c."
        )
    return jax.tree.map(as_array, with_scalars_joined(returned))


def _limits(statement: Statement, shapes: PyTree, space: Space) -> tuple[jax.Array, jax.Array]:
    """The lower and the upper limit of each row."""
    sides = statement.lower, statement.upper
    lower, upper = (_spread(statement.name, side, shapes, space) for side in sides)
    has_room = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if is_traced(has_room):
        # Traced limits cannot raise an error. With NaN, the solve ends in a failure status instead.
        return jnp.where(has_room, lower, jnp.nan), jnp.where(has_room, upper, jnp.nan)
    if not has_room.all():
        raise ValueError(
            f"{statement.name} leaves no room: an entry of lb exceeds that of ub, or is NaN. "
            "Use inf where there is no limit."
        )
    return lower, upper


def _spread(name: str, limit: PyTree, shapes: PyTree, space: Space) -> jax.Array:
    """A limit, which may be a scalar or a pytree prefix of the result, as an entry for each row."""

    def over(limit: Any, part: PyTree) -> list[jax.Array]:
        array = as_array(limit).astype(space.dtype)
        # SciPy counts a scalar result as an array of one entry.
        array = array.reshape(()) if array.size == 1 else array
        return [jnp.broadcast_to(array, leaf.shape).ravel() for leaf in jax.tree.leaves(part)]

    try:
        if isinstance(shapes, jax.ShapeDtypeStruct):
            return over(limit, shapes)[0]
        spread = jax.tree.map(over, limit, shapes, is_leaf=is_number_list)
        return jnp.concatenate(jax.tree.leaves(spread))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"lb and ub of {name} must each be a number, or match what its function returns, "
            f"{jax.tree.map(lambda leaf: leaf.shape, shapes)}; got {limit!r}."
        ) from error
