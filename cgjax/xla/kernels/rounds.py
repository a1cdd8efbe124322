"""Sorts the equations of a jaxpr into rounds of array work, reductions and scalar logic."""

import collections
import enum
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from cgjax.xla.kernels.reductions import REDUCERS

# XLA repeats one of these primitives in every kernel that needs its result.
CHEAP = "abs add and convert_element_type eq ge gt is_finite le lt max min mul ne neg not or sub"
# XLA gives one of these a kernel of its own if its result has several users.
COSTLY = frozenset({"div", "exp", "integer_pow", "log", "pow", "rem", "rsqrt", "sqrt"})
# Only these primitives count as scalar logic, as they work unchanged on duplicated scalars.
ELEMENTWISE = COSTLY.union(CHEAP.split(), {"select_n"})


class Kind(enum.IntEnum):
    """The kinds of equation, in the order in which a round runs them."""

    ARRAYS = 0
    REDUCTIONS = 1
    SCALARS = 2


class Group(NamedTuple):
    """The equations of one kind in one round, in their original order."""

    kind: Kind
    equations: list[JaxprEqn]

    def inputs(self) -> list[Var]:
        """The variables that the group reads but does not make."""
        made = {v for equation in self.equations for v in equation.outvars}
        read = (v for equation in self.equations for v in variables(equation.invars))
        return [v for v in dict.fromkeys(read) if v not in made]


def schedule(jaxpr: Jaxpr) -> tuple[list[Group], set[Var]]:
    """The groups in the order in which they run, and the variables that depend on the arguments.

    Groups are numbered by slot: slot s holds the equations of kind s % 3 in round s // 3. Each
    equation takes the first slot of its kind that is no earlier than those of its inputs.
    """
    live = _live_equations(jaxpr)
    # On a GPU, XLA turns a cheap `cond` into selects only if it sees the index come from a boolean.
    indices = {e.invars[0] for e in live if e.primitive.name == "cond" and variables(e.invars[:1])}
    slots: dict[Any, int] = {}
    groups, dependent = collections.defaultdict(list), set(jaxpr.invars)
    for equation in live:
        # Equations with effects keep their order, as if each read and wrote one more variable.
        inputs, token = variables(equation.invars), ["effects"] if equation.effects else []
        kind, depends = _kind(equation), not dependent.isdisjoint(inputs)
        # Logic on constants stays as it is, so that XLA can fold it or hoist it out of a loop.
        if kind == Kind.SCALARS and (not depends or indices.intersection(equation.outvars)):
            kind = Kind.ARRAYS
        earliest = max([0, *(slots.get(v, 0) for v in (*inputs, *token))])
        slot = earliest + (kind - earliest) % len(Kind)
        groups[slot].append(equation)
        slots |= dict.fromkeys([*equation.outvars, *token], slot)
        dependent.update(equation.outvars if depends else ())
    return [Group(Kind(slot % len(Kind)), groups[slot]) for slot in sorted(groups)], dependent


def _live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that an output or an effect needs. XLA could not drop others once joined."""
    needed, live = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            needed.update(variables(equation.invars))
            live.append(equation)
    return live[::-1]


def _kind(equation: JaxprEqn) -> Kind:
    if equation.primitive.name in REDUCERS and is_scalar(equation.outvars[0]):
        terms: Any = equation.invars[0].aval
        # Across devices, a reduction of several operands would gather them first.
        if terms.dtype.kind == "f" and terms.size > 1 and jax.device_count() == 1:
            return Kind.REDUCTIONS
    return Kind.SCALARS if _is_scalar_logic(equation) else Kind.ARRAYS


def _is_scalar_logic(equation: JaxprEqn) -> bool:
    if not all(map(is_scalar, (*equation.invars, *equation.outvars))):
        return False
    if equation.primitive.name == "jit":  # Functions such as `jnp.where` are jitted.
        inner = equation.params["jaxpr"]
        return not inner.consts and all(map(_is_scalar_logic, inner.eqns))
    return equation.primitive.name in ELEMENTWISE


def is_scalar(atom: Any) -> bool:
    """Whether a variable or literal is one boolean, integer or real number of a NumPy type."""
    dtype = getattr(atom.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and atom.aval.shape == ()


def variables(atoms: Iterable[Any]) -> list[Var]:
    """The atoms that are not literals."""
    return [v for v in atoms if not isinstance(v, Literal)]


def look_up(atoms: Iterable[Any], values: dict[Any, Any]) -> list[Any]:
    """The value of each variable or literal."""
    return [v.val if isinstance(v, Literal) else values[v] for v in atoms]
